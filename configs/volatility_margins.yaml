kinds: [sv, gaussian_sv, garch_t, garch]
stocks: 200
days: 1039
held_out: 208
sizes: [[200, 1299], [2, 6557]]
rows: 800
particles: 100000
