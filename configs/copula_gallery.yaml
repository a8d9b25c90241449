figure: outputs/copulas.png
grid: 70
draws: 1000
