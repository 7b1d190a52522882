package target

// Kernel is a Target that is a running kernel. It is no Debugger: it has one process with one
// thread, which stands for the whole machine, is never stopped, and has no register but a PC of 0.
type Kernel interface {
	Target

	// TextAddress is where the kernel's first segment is, or 0 if the server may not know.
	TextAddress() uint64
	// Verify says why the kernel cannot be traced by a GDB that has Landmark at that address, or at
	// 0 if it has no symbols: a lack of privileges, or symbols that are not those of this kernel.
	Verify(landmark uint64) error
	// Commands lists the monitor commands that only a kernel has.
	Commands() []MonitorCommand
}

// Landmark is a function that lies late in every kernel, so that nearly any change to the code moves it.
const Landmark = "schedule"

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
