"""Where models are kept: our format, the authors' checkpoints, the hub and training workdirs."""
