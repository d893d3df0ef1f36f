"""The parts of a run. Each proposes batches and learns from their values, on either driver."""
