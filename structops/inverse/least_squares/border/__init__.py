"""Images and volumes with edges, solved as periodic problems with a correction on the border."""
