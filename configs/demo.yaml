out: outputs/demo
seed: 0
