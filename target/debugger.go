package target

import (
	"os"
	"syscall"

	"github.com/tpserver/tpserver/internal/amd64"
)

// Debugger is a Target that can also be started, stopped and changed.
//
// In all-stop mode, each Resume is answered by one Event, by which time every thread has
// stopped. In non-stop mode only an event's own thread stops, and events queue up.
type Debugger interface {
	Target

	// Launch starts a program, and returns the stop at its first instruction.
	Launch(c Command) (Event, error)
	// Attach stops every thread of a process, and returns the stop of the first. It queues no event.
	Attach(pid int) (Event, error)
	// Detach ends the process's trace run, and leaves it running its original code.
	Detach(pid int) error
	// Kill ends a process and waits for that. It queues no event.
	Kill(pid int) error
	// Process describes a process.
	Process(pid int) (Process, error)

	// Configure sets what is reported from now on.
	Configure(s Settings)
	// Resume applies to each thread the first action that matches it. A thread whose stop is
	// still queued stays stopped.
	Resume(actions []Action) error
	// Interrupt causes an event with SIGINT, without signalling the program. If another event
	// comes first or nothing runs, that follows the next Resume, unless Stops or Abandon comes before.
	Interrupt()
	// Wake receives a value after an event has been queued.
	Wake() <-chan struct{}
	// NextEvent takes the oldest queued event.
	NextEvent() (Event, bool)
	// Stops drops the queued stops, and returns why each stopped thread is stopped, with the
	// one that was reported last first. In all-stop mode it first stops every thread.
	// A queued exit stays queued.
	Stops() []Event
	// Abandon is for when GDB has gone. It removes GDB's breakpoints, except those with
	// persistent commands. With run set, every thread runs on and gets its signals until Stops.
	Abandon(run bool)

	// SetRegisters writes the groups in regs.Has, which came from Registers.
	SetRegisters(id ThreadID, regs *amd64.Registers) error
	WriteMemory(pid int, addr uint64, data []byte) error
	// Insert adds a breakpoint, or replaces the conditions and commands of an equal one.
	Insert(pid int, b Breakpoint) error
	Remove(pid int, b Breakpoint) error

	// SignalInfo and SetSignalInfo access the siginfo_t of a stopped thread.
	SignalInfo(id ThreadID) ([]byte, error)
	SetSignalInfo(id ThreadID, info []byte) error
	// Libraries reads the dynamic loader's lists. main is the program's own link map, or 0.
	Libraries(pid int) (main uint64, libraries []Library, err error)
	// ThreadLocal returns the address of a thread's variable at offset in the module with that link map.
	ThreadLocal(id ThreadID, linkMap, offset uint64) (uint64, error)
}

// Command is a program to launch.
type Command struct {
	// Args is executed as it is, with Args[0] looked for in the working directory and then in PATH.
	Args []string
	// Execs is the number of further execs to run through: one for a shell, and one for a wrapper.
	Execs int
	Env   []string
	Dir   string
	// Files are the standard input, output and error.
	Files     [3]*os.File
	Randomize bool
}

// Process describes a process under the debugger.
type Process struct {
	Attached bool
	// Executable is the program's path, as the process sees it.
	Executable string
	Auxv       []byte
}

// Library is an entry in the dynamic loader's lists.
type Library struct {
	Name                              string
	LinkMap, Bias, Dynamic, Namespace uint64
}

// Signals is a set with bit n-1 for signal n.
type Signals uint64

// Has reports whether the set holds sig.
func (s Signals) Has(sig syscall.Signal) bool { return sig > 0 && s>>(sig-1)&1 != 0 }

// Settings is what GDB has asked to be told.
type Settings struct {
	NonStop bool
	// Pass has the signals that are delivered without a stop. Discard has those that are
	// not delivered when they are still unreported at a detach.
	Pass, Discard Signals
	// A child whose fork is not reported is left to run its original code.
	Forks, VForks, Execs bool
	// Threads reports threads that start and exit.
	Threads bool
	// ThreadOptions asks for more events of single threads, by their TID. The map must not change.
	ThreadOptions map[int]ThreadOptions
	// NoResumed reports that the last resumed thread has exited.
	NoResumed bool
	// Syscalls reports system calls: those in SyscallNumbers, or all if that is empty.
	Syscalls       bool
	SyscallNumbers []int
}

// ThreadOptions has the bits of the QThreadOptions packet.
type ThreadOptions uint8

// What a thread can report.
const (
	ReportClone ThreadOptions = 1 << iota
	ReportExit
)

// ActionKind says how a thread is resumed.
type ActionKind uint8

// The actions of the vCont packet.
const (
	Continue ActionKind = iota
	Step
	// Halt stops a running thread in non-stop mode. That is reported with signal 0.
	Halt
)

// Action resumes the threads that match a pattern.
type Action struct {
	Threads ThreadID
	Kind    ActionKind
	Signal  syscall.Signal
	// A Step goes on while the PC is at least From and below To.
	From, To uint64
}

// EventKind says what happened.
type EventKind uint8

// The kinds of event. Those before Exited leave Thread stopped.
const (
	Signalled     EventKind = iota // by Signal, which is SIGTRAP after a step and 0 after Halt
	SoftwareBreak                  // the PC is the breakpoint's address
	HardwareBreak
	Watched   // Addr was accessed, as Watch says
	Forked    // Child is stopped too
	VForked   // Child is stopped too
	VForkDone // the child no longer shares memory
	Execed    // Path is the new program
	SyscallEntry
	SyscallReturn
	ThreadStarted
	Cloned // Child, a new thread, is stopped too

	Exited       // the process, with status Code
	Terminated   // the process, by Signal
	ThreadExited // with status Code
	NoneResumed
)

// Event is a stop or an exit.
type Event struct {
	Kind   EventKind
	Thread ThreadID
	Signal syscall.Signal
	// Incoming says that the signal is the program's own, and not just the way to report a step or an interrupt.
	Incoming bool
	// Code is an exit status or a system call's number.
	Code  int
	Addr  uint64
	Watch BreakpointKind
	Child ThreadID
	Path  string
}

// BreakpointKind has the values of the Z packet.
type BreakpointKind uint8

// The kinds of breakpoint. x86 cannot watch reads alone, so ReadWatch is refused.
const (
	Software BreakpointKind = iota
	Hardware
	WriteWatch
	ReadWatch
	AccessWatch
)

// Breakpoint is one of GDB's breakpoints or watchpoints. Kind, Addr and Length identify it.
type Breakpoint struct {
	Kind   BreakpointKind
	Addr   uint64
	Length int
	// It is reported if it has no Conditions, or one holds or fails. If it has
	// Commands, they run instead of the report. All are agent expressions.
	Conditions, Commands [][]byte
	Persistent           bool
}
