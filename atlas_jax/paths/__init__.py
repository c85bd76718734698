"""Many paths of an atlas: in one call, or streamed in chunks."""
