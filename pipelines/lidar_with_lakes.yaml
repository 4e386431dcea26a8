# Lidar and a layer of lakes to a terrain model whose water is flat. Name your files:
#   dtl run pipelines/lidar_with_lakes.yaml --set 'fit.input=tiles/*.laz' --set fit.water=lakes.gpkg
# A level comes from the vertices, from a column z, or else from the shore. Lines in the file are breaklines.
overwrite: true

fit:
  input: tiles/*.laz
  classes: [2]
  features: [x, y]
  target: z
  water: lakes.gpkg
  outside: nan
  store: ../output/lakes/model.zarr

grid:
  spacing: 1
  output: ../output/lakes/terrain.tif

plot:
  kind: surface
  output: ../output/lakes/terrain.png
