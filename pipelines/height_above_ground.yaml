# Every point of a lidar file, with its height above the ground as an extra dimension. Name your file:
#   dtl run pipelines/height_above_ground.yaml --set fit.input=survey.laz --set predict.input=survey.laz
overwrite: true

fit:
  input: survey.laz
  classes: [2]
  features: [x, y]
  target: z
  store: ../output/height/ground.zarr

predict:
  input: survey.laz
  residual: height_above_ground
  output: ../output/height/survey.laz
