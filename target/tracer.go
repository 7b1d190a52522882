package target

import (
	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/elfinfo"
)

// Marker is a static tracepoint site: a USDT probe or a kernel trace event.
type Marker struct {
	Addr uint64
	// Name is "provider/name". Detail describes the arguments.
	Name, Detail string
	// Args and EventSize are for agentexpr.Definition, and Format for frames.Source.
	Args      []elfinfo.Arg
	EventSize int
	Format    func(items [][]byte) string
}

// Watch is memory whose every write is a hit. Length is 1, 2, 4 or 8, and divides Addr.
type Watch struct {
	Addr   uint64
	Length int
}

// Request says when a tracepoint's location is to fire.
type Request struct {
	// Addr is where GDB put the location.
	Addr uint64
	// Return fires as the function that holds Addr returns.
	Return bool
	// Watch, if not nil, fires after each write instead of at Addr.
	Watch *Watch
	// Stepping says that while-stepping follows each hit.
	Stepping bool
}

// Site is one of the places that serve a Request.
type Site struct {
	Request
	// PC is the rip of every hit, or 0 if each has its own.
	PC uint64
	// Marker is the marker at the site, or nil.
	Marker *Marker
	// Missing has bit n set if general register n has no value at the site.
	Missing uint32
	// Function is set if the request is for a return.
	Function *Function
}

// Function is a function of the machine code, which has others inlined into it.
type Function struct {
	Start uint64
	// Names has its symbols, if there are any.
	Names []string
}

// Probe is a Site with what to do there. It must not change once added to a Run.
type Probe struct {
	Site
	Program *agentexpr.Program
	Policy  frames.Policy
	// After each admitted hit, StepProgram runs at each of the next Steps instructions.
	Steps       uint64
	StepProgram *agentexpr.Program
	StepPolicy  frames.Policy
}

// Tracer places probes in one process, or in the kernel.
type Tracer interface {
	// Locate returns the sites for a request, or says why it cannot be served. It changes nothing.
	Locate(r Request) ([]Site, error)
	// Markers lists the markers of all that is loaded.
	Markers() ([]Marker, error)
	// Begin starts a run with an empty buffer and no probes. The last run must have been stopped.
	Begin(o RunOptions) (Run, error)
}

// RunOptions describes a run.
type RunOptions struct {
	// Buffer has all but Writers and CPUs, which the target knows.
	Buffer frames.Config
	// Switches says that some probe assigns $enable or $disable.
	Switches bool
	// Notify is told of hits that are missed and not counted, as by a probe that was switched off.
	// It must not block, nor call the target.
	Notify func(message string)
}

// Run is one trace run. When its process exits, execs or is detached, the probes go,
// Ended says so, and the buffer stays readable.
type Run interface {
	// Buffer is valid until Close. The caller adds its sources and sets its variables
	// and switches before it adds the probes that use them.
	Buffer() *frames.Buffer
	// Add plants all of the probes or none. It regroups the buffer if their frames need that,
	// so nothing else may read the buffer meanwhile. A probe that is switched off may be left out
	// of the program until Refresh.
	Add(probes []*Probe) error
	// Remove takes probes out for good.
	Remove(probes []*Probe) error
	// Refresh follows a call of Buffer.Switch.
	Refresh() error
	// State says how a probe is planted, or was when the run stopped.
	State(p *Probe) ProbeState
	// Disassemble lists the code generated for a probe, also after Stop.
	Disassemble(p *Probe) (string, error)
	// Ended returns why the target itself ended the run, such as "the program exited", or "".
	Ended() string
	// Stop removes the probes. No hit is in progress when it returns. The caller
	// has called Buffer.Stop. It may be called again.
	Stop() error
	// Close frees the buffer, after Stop.
	Close() error
}

// ProbeState says how a probe is planted.
type ProbeState struct {
	// Kind is one word: "jump", "trap", "watch", "kprobe", "event", "off" and so on.
	Kind string
	// Detail says which sort of jump it is, or why it is not a jump.
	Detail string
	// Strays counts the traps taken because a branch landed inside this probe's patch.
	Strays uint64
}
