package process

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// Check tries what process tracing needs.
func Check() []target.Finding {
	var injection error
	err := withSpecimen(func(t *thread) { injection = t.space().checkInjection(t.regs.Rip) })
	findings := []target.Finding{{Feature: "starting a program", Problem: err}, {Feature: "attaching to a program", Problem: checkAttach()}}
	if err != nil {
		return findings
	}
	return append(findings,
		target.Finding{Feature: "jump probes", Problem: injection},
		target.Finding{Feature: "watchpoints", Problem: checkDebugRegisters()},
		target.Finding{Feature: "frame times", Problem: checkCounter()})
}

// withSpecimen gives f a copy of this program, stopped at its first instruction, and then kills that.
func withSpecimen(f func(*thread)) error {
	d, _ := New(Options{}).(*debugger)
	defer func() { _ = d.Close() }()
	stop, err := d.Launch(target.Command{Args: []string{"/proc/self/exe"}, Files: [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, Randomize: true})
	if err != nil {
		return err
	}
	return d.withThread(stop.Thread, func(t *thread) error {
		f(t)
		return nil
	})
}

func checkAttach() error {
	capable := readStatus(target.ThreadID{PID: os.Getpid(), TID: os.Getpid()}).hex("CapEff")>>unix.CAP_SYS_PTRACE&1 != 0
	if scope := ptraceScope(); scope == 0 || scope < 3 && capable {
		return nil
	}
	return errors.New(ptraceAdvice())
}

func (s *space) checkInjection(pc uint64) error {
	fd, _, err := s.share(frames.WriterSize)
	if err == nil {
		_ = unix.Close(fd)
		if pc, err = s.MapNear(pc, native.AreaSize); err == nil {
			err = s.memory.write(pc, int3)
		}
	}
	if err != nil {
		return fmt.Errorf("%w; probes will trap and be interpreted, unless the policy that forbids this is lifted", err)
	}
	return nil
}

// checkDebugRegisters is set in init, because the debugger that it uses refers to it.
var checkDebugRegisters func() error

func init() { checkDebugRegisters = sync.OnceValue(tryDebugRegisters) }

// tryDebugRegisters finds out whether a hardware breakpoint stops a thread. Some virtual
// machines accept them and never fire, which would lose hits silently.
func tryDebugRegisters() (problem error) {
	_ = withSpecimen(func(t *thread) {
		pc := t.regs.Rip
		t.setDebug(debugSlots{{kind: target.Hardware, addr: pc, length: 1}})
		if t.stepQuietly() && t.raw.Rip != pc {
			problem = errors.New("this machine's debug registers never fire, as in some virtual machines; " +
				"use break, and \"set can-use-hw-watchpoints 0\" for watch, or another machine")
		}
	})
	return problem
}

func checkCounter() error {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil || strings.Contains(string(info), " constant_tsc") {
		return err
	}
	return errors.New("the time-stamp counter may change speed, which distorts times; fix the CPU's frequency, or give a virtual machine an invariant TSC")
}
