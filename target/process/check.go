package process

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/target"
)

// Check tries what process tracing needs, on a copy of this program that never gets to run.
func Check() []target.Finding {
	d, _ := New(Options{}).(*debugger)
	defer func() { _ = d.Close() }()
	stop, err := d.Launch(target.Command{Args: []string{"/proc/self/exe"}, Files: [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, Randomize: true})
	findings := []target.Finding{{Feature: "starting a program", Problem: err}, {Feature: "attaching to a program", Problem: checkAttach()}}
	if err != nil {
		return findings
	}
	_ = d.withThread(stop.Thread, func(t *thread) error {
		findings = append(findings,
			target.Finding{Feature: "jump probes", Problem: t.space().checkInjection(t.regs.Rip)},
			target.Finding{Feature: "watchpoints", Problem: t.checkDebugRegisters()})
		return nil
	})
	return append(findings, target.Finding{Feature: "frame times", Problem: checkCounter()})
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
		if pc, err = s.MapNear(pc, 1<<20); err == nil {
			err = s.memory.write(pc, int3)
		}
	}
	if err != nil {
		return fmt.Errorf("%w; probes will trap and be interpreted, unless the policy that forbids this is lifted", err)
	}
	return nil
}

func (t *thread) checkDebugRegisters() error {
	if err := ptrace(unix.PTRACE_POKEUSR, t.tid, debugRegisters, uintptr(t.regs.Rsp)); err != nil {
		return fmt.Errorf("debug registers cannot be set: %w; use a kernel with CONFIG_HAVE_HW_BREAKPOINT", err)
	}
	return nil
}

func checkCounter() error {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil || strings.Contains(string(info), " constant_tsc") {
		return err
	}
	return errors.New("the time-stamp counter may change speed, which distorts times; fix the CPU's frequency, or give a virtual machine an invariant TSC")
}
