"""The kernel as one vector loop for a CPU: its jaxprs are translated to LLVM, with a lane for each path."""
