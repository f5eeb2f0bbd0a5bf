"""Tables in CSV files and workbooks: their cells, headings and units."""
