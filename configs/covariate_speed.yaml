rows: 6557
runs:
  hamiltonian: [2, 60, 250]
  whitened NUTS: [6, 30, 500]
  NUTS: [6, 50, 40]
