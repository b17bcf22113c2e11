"""What a container image is built from: a folder, a tar file, or the layers of an image."""
