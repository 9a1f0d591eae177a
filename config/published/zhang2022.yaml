cells: zhang2022.csv
