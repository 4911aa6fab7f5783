"""From one event to the next: IDA, strides over recorded rows, and the judge of progress."""
