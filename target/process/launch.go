package process

import (
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

const (
	// quietOptions follow no children, and fullOptions all.
	quietOptions = unix.PTRACE_O_TRACESYSGOOD | unix.PTRACE_O_TRACEEXEC | unix.PTRACE_O_TRACEEXIT
	fullOptions  = quietOptions | unix.PTRACE_O_TRACECLONE | unix.PTRACE_O_TRACEFORK |
		unix.PTRACE_O_TRACEVFORK | unix.PTRACE_O_TRACEVFORKDONE

	noRandomize      = 0x0040000
	queryPersonality = 0xffffffff
	codeSegment64    = 0x33
)

var errNot64 = errors.New("it is a 32-bit program, and tpserver traces only x86-64 programs; use gdbserver for it")

func (t *thread) setOptions(extra int) error {
	if !t.process.attached {
		extra |= unix.PTRACE_O_EXITKILL
	}
	return ptrace(unix.PTRACE_SETOPTIONS, t.tid, 0, uintptr(fullOptions|extra))
}

func (d *debugger) Launch(c target.Command) (stop target.Event, err error) {
	if len(c.Args) == 0 {
		return stop, errors.New("no program was named")
	}
	err = d.do(func() error {
		pid, err := spawn(c)
		if err != nil {
			return err
		}
		if err := seizeChild(pid, c.Execs); err != nil {
			return err
		}
		p := &process{pid: pid}
		d.processes[pid] = p
		t := d.addThread(p, pid)
		p.space = d.newSpace(t)
		t.enter(signalStop)
		if c.Execs > 0 {
			t.stop = syscallStop
		}
		if t.settle(); t.raw.Cs != codeSegment64 {
			d.kill(p)
			return errNot64
		}
		stop = t.holdAtStart()
		return t.setOptions(0)
	})
	if errors.Is(err, unix.ENOEXEC) && is32Bit(c.Args[0]) { // this kernel runs none
		err = errNot64
	}
	if err != nil {
		err = fmt.Errorf("cannot run %s: %w", c.Args[0], err)
	}
	return stop, err
}

func is32Bit(program string) bool {
	file, err := elf.Open(program)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	return file.Class == elf.ELFCLASS32
}

// holdAtStart makes this the thread that GDB is told of first.
func (t *thread) holdAtStart() target.Event {
	t.d.serial++
	t.d.unattended, t.d.interrupting, t.reported = false, false, t.d.serial
	t.last.Event = target.Event{Kind: target.Signalled, Thread: t.id(), Signal: unix.SIGTRAP}
	return t.last.Event
}

func findProgram(name, dir string) (string, error) {
	local := name
	if !filepath.IsAbs(name) {
		local = filepath.Join(dir, name)
	}
	if info, err := os.Stat(local); strings.Contains(name, "/") || err == nil && !info.IsDir() {
		return name, nil
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", errors.New("no such file in the working directory or in PATH")
	}
	return path, nil
}

// spawn starts a program that stops at its first instruction.
func spawn(c target.Command) (int, error) {
	path, err := findProgram(c.Args[0], c.Dir)
	if err != nil {
		return 0, err
	}
	attr := &syscall.ProcAttr{Dir: c.Dir, Env: c.Env, Sys: &syscall.SysProcAttr{Ptrace: true}}
	for _, file := range c.Files {
		attr.Files = append(attr.Files, file.Fd())
	}
	if !c.Randomize {
		defer personality(personality(personality(queryPersonality) | noRandomize))
	}
	pid, err := syscall.ForkExec(path, c.Args, attr)
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w; %s", err, ptraceAdvice())
	}
	return pid, err
}

// nextStartupStop waits for a child that must not exit yet.
func nextStartupStop(pid, flags int) (unix.WaitStatus, error) {
	for {
		switch w, err := wait(pid, flags); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case w.status.Exited():
			return 0, fmt.Errorf("during startup it exited with code %d", w.status.ExitStatus())
		case w.status.Signaled():
			return 0, fmt.Errorf("during startup it was terminated by %s", unix.SignalName(w.status.Signal()))
		default:
			return w.status, nil
		}
	}
}

// runChildUntil resumes a child, and passes on its signals, until done accepts a stop.
func runChildUntil(pid, request int, done func(unix.WaitStatus) bool) error {
	for sig := unix.Signal(0); ; {
		_ = ptrace(request, pid, 0, uintptr(sig))
		status, err := nextStartupStop(pid, 0)
		if err != nil || done(status) {
			return err
		}
		if sig = 0; eventOf(status) == 0 {
			sig = status.StopSignal()
		}
	}
}

// seizeChild trades the tracing that a child asked for against PTRACE_SEIZE, without which a
// thread cannot be stopped unnoticed. It then runs the child through that many execs.
func seizeChild(pid, execs int) error {
	if _, err := nextStartupStop(pid, 0); err != nil {
		return err
	}
	child := &thread{tid: pid}
	mask := child.mask()
	child.setMask(mask &^ bit(unix.SIGCONT))
	_ = ptrace(unix.PTRACE_DETACH, pid, 0, uintptr(unix.SIGSTOP))
	if _, err := nextStartupStop(pid, unix.WUNTRACED); err != nil {
		return err
	}
	if err := ptrace(unix.PTRACE_SEIZE, pid, 0, quietOptions|unix.PTRACE_O_EXITKILL); err != nil {
		_ = unix.Kill(pid, unix.SIGKILL)
		return fmt.Errorf("%w; %s", err, ptraceAdvice())
	}
	if _, err := nextStartupStop(pid, 0); err != nil {
		return err
	}
	_ = unix.Kill(pid, unix.SIGCONT)
	err := runChildUntil(pid, unix.PTRACE_CONT, func(s unix.WaitStatus) bool { return eventOf(s) == 0 && s.StopSignal() == unix.SIGCONT })
	child.setMask(mask)
	for i := 0; i < execs && err == nil; i++ {
		err = runChildUntil(pid, unix.PTRACE_CONT, func(s unix.WaitStatus) bool { return eventOf(s) == unix.PTRACE_EVENT_EXEC })
	}
	if execs > 0 && err == nil {
		err = runChildUntil(pid, unix.PTRACE_SYSCALL, func(s unix.WaitStatus) bool { return s.StopSignal() == syscallTrap })
	}
	return err
}
