# prints: Wrote
figure: figure.png
grid: 8
draws: 10
