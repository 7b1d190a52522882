package target

// Kernel is a Target that is a running kernel. It is no Debugger: it has one process with one
// thread, which stands for the whole machine, is never stopped, and has no register but a PC of 0.
type Kernel interface {
	Target

	// TextAddress is where the kernel's first segment is, or 0 if the server may not know.
	TextAddress() uint64
	// Commands lists the monitor commands that only a kernel has.
	Commands() []MonitorCommand
}

// MonitorCommand is a monitor command that a target adds.
type MonitorCommand struct {
	// Args names the arguments, and Help is one line.
	Name, Args, Help string
	// Run returns whole lines.
	Run func(args []string) (string, error)
}

// GeneralOnly marks a Tracer whose probes see only the general registers. The others
// must be taken out of register masks, so that frames show them as unavailable.
type GeneralOnly interface {
	Tracer
	GeneralOnly()
}

// Finding is one line of a report on what this machine supports.
type Finding struct {
	Feature string
	// Problem is nil if the feature works. Otherwise it names the cause and the remedy.
	Problem error
}
