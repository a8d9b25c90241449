# prints: time ratio
repeats: 0
against: [200]
alone: []
steps: 30
