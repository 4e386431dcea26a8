# Soundings in longitude and latitude to a projected grid with error bars, cut to a boundary. Name your files:
#   dtl run pipelines/soundings_to_grid.yaml --set fit.input=soundings.csv --set grid.clip=boundary.geojson
overwrite: true

fit:
  input: soundings.csv
  features: [0, 1]   # longitude and latitude
  target: 2
  crs: EPSG:4326
  to_crs: auto
  store: ../output/soundings/model.zarr

grid:
  spacing: 1000   # metres
  clip: boundary.geojson
  outside: nan
  std: true
  dtype: float32
  output: ../output/soundings/depth.tif

plot:
  output: ../output/soundings/depth.png
