# prints: times slower
rows: 200
runs:
  hamiltonian: [1, 0, 4]
  whitened NUTS: [1, 0, 4]
