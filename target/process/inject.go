package process

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

var syscallCode = []byte{0x0f, 0x05}

var errSeccomp = errors.New("the program has a seccomp filter, which only root can suspend")

// An injector makes system calls in the program, with one of its threads.
type injector struct{ t *thread }

// inject borrows a thread of a space that is halted.
func (s *space) inject(f func(injector) error) error {
	threads := slices.DeleteFunc(s.d.live(s.holds), func(t *thread) bool { return t.child != nil || t.running })
	if len(threads) == 0 {
		return target.ErrGone
	}
	return leastDisturbed(threads).inject(f)
}

// leastDisturbed picks a stopped thread to borrow. One that was waiting is in the
// middle of nothing. One inside a call would have to finish it.
func leastDisturbed(threads []*thread) *thread {
	rank := func(t *thread) int {
		switch {
		case t.inCall:
			return 2
		case restarts(&t.raw):
			return 0
		}
		return 1
	}
	return slices.MinFunc(threads, func(a, b *thread) int { return cmp.Compare(rank(a), rank(b)) })
}

// inject lends a stopped thread to f, and then leaves it as it was.
func (t *thread) inject(f func(injector) error) (err error) {
	if err := t.space().findGadget(); err != nil {
		return err
	}
	suspended, err := t.escapeSeccomp()
	if err != nil {
		return err
	}
	t.borrowed = true
	defer func() {
		if t.borrowed = false; suspended {
			_ = t.setOptions(0)
		}
	}()
	if t.inCall && t.stop == eventStop {
		for t.inCall && t.runToStop(unix.PTRACE_SYSCALL) {
		}
		t.settle()
	}
	if t.gone {
		return target.ErrGone
	}
	t.abortSequence()
	in, saved := injector{t}, t.raw
	t.undisturbed(func() {
		if t.inCall { // the call has not begun: make another, and have Linux start this one again
			saved.Rax, t.regs.Rax, t.inCall = errnoWord(restartAlways), errnoWord(restartAlways), false
			harmless := t.raw
			harmless.Orig_rax = unix.SYS_GETPID
			t.store(harmless)
			err = in.advance(unix.PTRACE_SYSCALL)
		}
		if err == nil {
			err = f(in)
		}
		// Linux restarts an interrupted call only on the way out of this kind of stop.
		t.raw, t.stop = saved, interruptStop
		_ = ptraceWith(unix.PTRACE_SETREGS, t.tid, 0, &t.raw)
		_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
		err = cmp.Or(err, in.advance(unix.PTRACE_CONT))
	})
	t.space().mapsFresh = false
	return err
}

// advance runs the thread to a system call stop, or to an interrupt's if the request is PTRACE_CONT.
func (in injector) advance(request int) error {
	t := in.t
	for {
		_ = ptrace(request, t.tid, 0, 0)
		status, alive := t.d.awaitStop(t)
		switch {
		case !alive:
			return target.ErrGone
		case status.StopSignal() == syscallTrap:
			return nil
		case eventOf(status) == unix.PTRACE_EVENT_STOP:
			if t.groupStopped = status.StopSignal() != unix.SIGTRAP; request == unix.PTRACE_CONT {
				return nil
			}
		case eventOf(status) == 0:
			info := t.siginfo()
			if info.raised() {
				return fmt.Errorf("a system call in the program raised %s", unix.SignalName(info.signal()))
			}
			t.signalled(info)
			if request == unix.PTRACE_CONT {
				_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
			}
		}
	}
}

func (in injector) call(number uint64, args ...uint64) (uint64, error) {
	return in.callAt(in.t.space().gadget, number, args...)
}

// callAt runs code that ends with a system call.
func (in injector) callAt(pc, number uint64, args ...uint64) (uint64, error) {
	const lastErrno = 4095
	t, regs := in.t, in.t.raw
	regs.Rip, regs.Rax, regs.Orig_rax = pc, number, errnoWord(-1)
	for i, arg := range args {
		*[]*uint64{&regs.Rdi, &regs.Rsi, &regs.Rdx, &regs.R10, &regs.R8, &regs.R9}[i] = arg
	}
	_ = ptraceWith(unix.PTRACE_SETREGS, t.tid, 0, &regs)
	for range 2 { // entry and return
		if err := in.advance(unix.PTRACE_SYSCALL); err != nil {
			return 0, err
		}
	}
	if err := ptraceWith(unix.PTRACE_GETREGS, t.tid, 0, &regs); err != nil {
		return 0, target.ErrGone
	}
	if -regs.Rax-1 < lastErrno {
		return 0, unix.Errno(-regs.Rax)
	}
	return regs.Rax, nil
}

// withBytes gives f the address of a copy of data in the program, and then puts back what was there.
func (in injector) withBytes(data []byte, f func(addr uint64) error) error {
	var copied edits
	memory, addr := in.t.space().memory, in.t.raw.Rsp-uint64(len(data))
	if err := copied.apply(memory, addr, data); err != nil {
		return err
	}
	defer func() { _ = memory.write(addr, copied[0].original) }()
	return f(addr)
}

// findGadget finds a syscall instruction, so that none has to be written into the program's code.
func (s *space) findGadget() error {
	code := make([]byte, 4*pageSize)
	if s.memory.read(s.gadget, code[:2]) == 2 && bytes.Equal(code[:2], syscallCode) {
		return nil
	}
	s.survey()
	for _, vdso := range []bool{true, false} {
		for _, m := range s.maps {
			for addr := m.start; m.executable && (m.path == "[vdso]") == vdso && addr < m.end; addr += uint64(len(code)) {
				part := code[:min(uint64(len(code)), m.end-addr)]
				if i := bytes.Index(part[:s.memory.read(addr, part)], syscallCode); i >= 0 {
					s.gadget = addr + uint64(i)
					return nil
				}
			}
		}
	}
	return errors.New("the program has no syscall instruction to borrow")
}

// escapeSeccomp makes sure that a filter cannot punish the program for our calls.
func (t *thread) escapeSeccomp() (suspended bool, err error) {
	const filtered = 2
	status := readStatus(t.id())
	if status.number("Seccomp") == 0 {
		return false, nil
	}
	if t.setOptions(unix.PTRACE_O_SUSPEND_SECCOMP) == nil {
		return true, nil
	}
	// Filters are inherited and never removed. As many as the server's own are those of the
	// container that both run in, under which the server makes the same calls itself.
	own := readStatus(target.ThreadID{PID: os.Getpid(), TID: t.d.tid})
	count := status.number("Seccomp_filters")
	if status.number("Seccomp") == filtered && count > 0 && count == own.number("Seccomp_filters") &&
		(!t.process.attached || sameCgroup(t.id())) {
		return false, nil
	}
	return false, errSeccomp
}

func sameCgroup(id target.ThreadID) bool {
	own, err := os.ReadFile("/proc/self/cgroup")
	other, _ := os.ReadFile(procPath(id, "cgroup"))
	return err == nil && bytes.Equal(own, other)
}
