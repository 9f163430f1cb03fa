"""From found files to images and labels."""
