# Weather stations and an elevation model to a map of temperature with error bars. Name your files:
#   dtl run pipelines/stations_to_map.yaml --set fit.input=stations.csv --set grid.like=dem.tif --set grid.covariate=elevation=dem.tif
overwrite: true

fit:
  input: stations.csv
  features: [lon, lat]
  covariates: [elevation]
  target: temperature
  crs: EPSG:4326
  to_crs: auto
  outside: extrapolate
  store: ../output/stations/model.zarr

grid:
  like: dem.tif   # the map has its cells and its system
  covariate:
    elevation: dem.tif
  std: true
  output: ../output/stations/map.tif

plot:
  output: ../output/stations/model.png
