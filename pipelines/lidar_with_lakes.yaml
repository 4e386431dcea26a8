# Lidar and a layer of lakes to a terrain model whose water is flat. Name your files:
#   dtl run pipelines/lidar_with_lakes.yaml --set 'fit.input=tiles/*.laz' --set fit.breaklines=lakes.gpkg
# Each lake needs its level: as the height of its vertices, or in a column z. Lines in the file become creases.
overwrite: true

fit:
  input: tiles/*.laz
  classes: [2]
  features: [x, y]
  target: z
  breaklines: lakes.gpkg
  outside: nan
  store: ../output/lakes/model.zarr

grid:
  spacing: 1
  output: ../output/lakes/terrain.tif

plot:
  kind: surface
  output: ../output/lakes/terrain.png
