splits: {yacht: 20, loss: 5}
rows: test
method: svi
sizes: [100000]
figure: docs/figures/gaussian_process.png
workers: 2
