package tracepoint

// Save writes the frames to a trace file on the server's machine.
func (e *Experiment) Save(path string) error { return errNoCompiler }
