"""The rules that Van Oyen and Duenyas (1992) compare, apart from the textbook ones in `classical`.

They are the authors' `heuristic`, their two `threshold` families, and the cycles of
`browne_yechiali`. In all three, queue i holds xᵢ jobs and has arrival rate λᵢ, service rate μᵢ,
load ρᵢ = λᵢ/μᵢ, holding cost cᵢ and mean set-up time Dᵢ. The total load is ρ.
"""
