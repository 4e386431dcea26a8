"""What a sample of the sites says: variograms, scales, slopes and the calibration of error bars."""
