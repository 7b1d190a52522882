package packet

import (
	"syscall"

	"github.com/tpserver/tpserver/target"
)

const lastSignal = 64

// gdbSignals holds the protocol's number for each of Linux's.
var gdbSignals = func() (table [lastSignal + 1]int) {
	const realtime32, realtime33, realtime64, unknown = 77, 45, 78, 143
	copy(table[:], []int{
		syscall.SIGHUP: 1, syscall.SIGINT: 2, syscall.SIGQUIT: 3, syscall.SIGILL: 4, syscall.SIGTRAP: 5,
		syscall.SIGABRT: 6, syscall.SIGFPE: 8, syscall.SIGKILL: 9, syscall.SIGBUS: 10, syscall.SIGSEGV: 11,
		syscall.SIGSYS: 12, syscall.SIGPIPE: 13, syscall.SIGALRM: 14, syscall.SIGTERM: 15, syscall.SIGURG: 16,
		syscall.SIGSTOP: 17, syscall.SIGTSTP: 18, syscall.SIGCONT: 19, syscall.SIGCHLD: 20, syscall.SIGTTIN: 21,
		syscall.SIGTTOU: 22, syscall.SIGIO: 23, syscall.SIGXCPU: 24, syscall.SIGXFSZ: 25, syscall.SIGVTALRM: 26,
		syscall.SIGPROF: 27, syscall.SIGWINCH: 28, syscall.SIGUSR1: 30, syscall.SIGUSR2: 31, syscall.SIGPWR: 32,
		// This is the only signal that GDB has no name for, so it survives the round trip.
		syscall.SIGSTKFLT: unknown,
	})
	table[32], table[lastSignal] = realtime32, realtime64
	for sig := 33; sig < lastSignal; sig++ {
		table[sig] = realtime33 + sig - 33
	}
	return table
}()

// SignalNumber returns the protocol's number for a Linux signal.
func SignalNumber(sig syscall.Signal) int {
	if sig < 0 || sig > lastSignal {
		return 0
	}
	return gdbSignals[sig]
}

func linuxSignal(number int) (sig syscall.Signal, ok bool) {
	for sig, n := range gdbSignals {
		if n == number {
			return syscall.Signal(sig), true
		}
	}
	return 0, false
}

// Signal reads a signal that Linux has, or 0.
func (s *Scanner) Signal() syscall.Signal {
	const gdbPoll = 33 // Linux's other name for SIGIO
	number := s.Int()
	if number == gdbPoll {
		return syscall.SIGIO
	}
	sig, ok := linuxSignal(number)
	if !ok {
		s.fail("a signal that Linux has")
	}
	return sig
}

// Signals reads a list separated by semicolons, and leaves out those that Linux lacks.
func (s *Scanner) Signals() (set target.Signals) {
	for s.More() {
		if sig, _ := linuxSignal(s.Int()); sig != 0 {
			set |= 1 << (sig - 1)
		}
		s.Accept(";")
	}
	return set
}
