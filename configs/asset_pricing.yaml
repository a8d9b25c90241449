draws: 2000
figure: outputs/asset_pricing.png
