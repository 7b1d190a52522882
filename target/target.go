// Package target says what a traceable thing offers. Package process implements
// all of it with ptrace. Package kernel implements Target and Tracer with eBPF.
//
// All methods may be called from any goroutine. Signals have Linux's numbers. Errors are
// worded for the user, with the cause and the remedy.
package target

import (
	"errors"

	"github.com/tpserver/tpserver/internal/amd64"
)

// ErrGone means that a process or thread does not exist, or no longer.
var ErrGone = errors.New("no such process or thread")

// Any stands for every process or thread in a ThreadID that is a pattern.
const Any = -1

// ThreadID names a thread.
type ThreadID struct{ PID, TID int }

// Matches reports whether the pattern covers the thread.
func (id ThreadID) Matches(thread ThreadID) bool {
	return (id.PID == Any || id.PID == thread.PID) && (id.TID == Any || id.TID == thread.TID)
}

// Thread describes a live thread.
type Thread struct {
	ID   ThreadID
	Name string
	CPU  int
}

// Module is an ELF file in memory: a program, a library, the kernel or a kernel module.
type Module struct {
	// Path is the name that GDB should open. File is where the server can, or "".
	Path, File string
	BuildID    string
	// Bias is what was added to the file's addresses. Start and End bound it in memory.
	Bias, Start, End uint64
	// PerCPUSize is the number of bytes from Bias on at which GDB takes a kernel's per-CPU variables to be.
	PerCPUSize uint64
	// Main marks the program or the kernel itself.
	Main bool
}

// Target is something whose threads and memory can be read.
type Target interface {
	// Layout lists the registers.
	Layout() *amd64.Layout
	// Threads lists the threads, oldest first. Name and CPU are filled in only if detailed.
	Threads(detailed bool) []Thread
	// Registers returns a copy of at least those groups of a stopped thread.
	Registers(id ThreadID, groups amd64.Groups) (*amd64.Registers, error)
	// ReadMemory shows memory without probes or breakpoints. It returns the number
	// of bytes read, and an error only if that is 0.
	ReadMemory(pid int, addr uint64, buf []byte) (int, error)
	// Modules lists what is loaded now.
	Modules(pid int) ([]Module, error)
	// Tracer returns what places probes in one process.
	Tracer(pid int) (Tracer, error)
	// Close removes every probe and breakpoint, leaves attached programs running,
	// and kills launched ones.
	Close() error
}
