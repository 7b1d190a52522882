package process

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

var le = binary.LittleEndian

// Values of si_code.
const (
	sentByTkill  = -6
	trapBreak    = 1 // also a step over a system call
	trapStep     = 2
	trapHardware = 4
	// trapHandler marks the stop at a handler's first instruction, after a step with a signal.
	trapHandler = int32(unix.SIGTRAP)
	trapInt3    = 0x80
)

// synchronous has the signals that instructions raise.
const synchronous uint64 = 1<<(unix.SIGILL-1) | 1<<(unix.SIGTRAP-1) | 1<<(unix.SIGBUS-1) |
	1<<(unix.SIGFPE-1) | 1<<(unix.SIGSEGV-1) | 1<<(unix.SIGSYS-1)

func bit(sig unix.Signal) uint64 { return 1 << (sig - 1) }

// siginfo is a siginfo_t.
type siginfo [128]byte

// newSiginfo describes a signal that GDB sends.
func newSiginfo(sig unix.Signal) (info siginfo) {
	le.PutUint32(info[0:], uint32(sig))
	le.PutUint32(info[16:], uint32(unix.Getpid()))
	le.PutUint32(info[20:], uint32(unix.Getuid()))
	return info
}

func (i *siginfo) signal() unix.Signal { return unix.Signal(le.Uint32(i[0:])) }
func (i *siginfo) code() int32         { return int32(le.Uint32(i[8:])) }
func (i *siginfo) address() uint64     { return le.Uint64(i[16:]) }

// raised reports whether the thread's own last instruction caused the signal.
func (i *siginfo) raised() bool {
	return i.signal() > 0 && synchronous&bit(i.signal()) != 0 && i.code() > 0
}

// moveAddress corrects a signal that names the instruction that raised it.
func (i *siginfo) moveAddress(from, to uint64) {
	if i.raised() && i.address() == from {
		le.PutUint64(i[16:], to)
	}
}
