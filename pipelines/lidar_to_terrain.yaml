# The ground points of lidar tiles to a terrain model. Name your files:
#   dtl run pipelines/lidar_to_terrain.yaml --set 'fit.input=tiles/*.laz'
overwrite: true

fit:
  input: tiles/*.laz
  classes: [2]
  features: [x, y]
  target: z
  outside: nan
  store: ../output/lidar/model.zarr

grid:
  spacing: 1
  outside: nan   # else cells beyond the survey get the height of the nearest point
  output: ../output/lidar/terrain.tif

plot:
  output: ../output/lidar/terrain.png
