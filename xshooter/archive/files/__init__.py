"""The products' HDF5 files, which workers read and write without the index."""
