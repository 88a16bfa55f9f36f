"""The command line. Importing it must not import torch, so that help and errors are quick."""
