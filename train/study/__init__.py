"""The simulation study of Van Oyen and Duenyas (1992).

`reproduce` simulates its tables and compares them with print, and `tables` lays them out.
`readings` tries other interpretations of the rules whose printed costs do not reproduce.
"""
