cells: elashoff2007.csv
