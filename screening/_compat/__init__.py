"""What only the files of earlier releases need. Nothing here may change its results."""
