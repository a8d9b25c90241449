# prints: svi_error
draws: 50
steps: 30
figure: figure.png
