folder: outputs/factor_study
figures: docs/figures
options: {margins: sv, method: svi}
particles: {t_moving: 144, grouped_t_moving: 144, t_two_blocks: 2048}
