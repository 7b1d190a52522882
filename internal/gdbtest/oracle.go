package gdbtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// An oracle learns what a single-threaded program executes by plain ptrace, without the server.
type oracle struct {
	t      TB
	pid    int
	memory *os.File
	regs   unix.PtraceRegs
}

// observe calls f with the program stopped at its first instruction, and then kills it.
func observe(t TB, cmd *exec.Cmd, f func(o *oracle)) {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd.SysProcAttr = &syscall.SysProcAttr{Ptrace: true, Pdeathsig: syscall.SIGKILL}
	require.NoError(t, cmd.Start())
	defer func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}()
	o := &oracle{t: t, pid: cmd.Process.Pid}
	o.wait()
	var err error
	o.memory, err = os.OpenFile(fmt.Sprintf("/proc/%d/mem", o.pid), os.O_RDWR, 0)
	require.NoError(t, err)
	defer o.memory.Close()
	f(o)
}

// wait returns the signal of the next stop, or 0 if the program has exited with success.
func (o *oracle) wait() syscall.Signal {
	var status unix.WaitStatus
	_, err := unix.Wait4(o.pid, &status, 0, nil)
	for errors.Is(err, unix.EINTR) {
		_, err = unix.Wait4(o.pid, &status, 0, nil)
	}
	require.NoError(o.t, err)
	if !status.Stopped() {
		require.Zero(o.t, status, "wait status of the untraced program")
		return 0
	}
	require.NoError(o.t, unix.PtraceGetRegs(o.pid, &o.regs))
	return status.StopSignal()
}

// advance resumes the program by a ptrace request, and delivers its signals until it traps.
// It reports false if the program exits first.
func (o *oracle) advance(request uintptr) bool {
	for sig := syscall.Signal(0); ; {
		_, _, errno := unix.Syscall6(unix.SYS_PTRACE, request, uintptr(o.pid), 0, uintptr(sig), 0, 0)
		require.Zero(o.t, errno)
		if sig = o.wait(); sig == 0 || sig == syscall.SIGTRAP {
			return sig != 0
		}
	}
}

func (o *oracle) write(addr uint64, data []byte) {
	_, err := o.memory.WriteAt(data, int64(addr))
	require.NoError(o.t, err)
}

// plant puts int3 at each address, which must ascend. It returns a function that takes one out.
func (o *oracle) plant(addrs []uint64) (unplant func(addr uint64)) {
	first := addrs[0]
	original := readAt(o.t, o.memory.Name(), first, addrs[len(addrs)-1]-first+1)
	patched := append([]byte(nil), original...)
	for _, addr := range addrs {
		patched[addr-first] = 0xcc
	}
	o.write(first, patched)
	return func(addr uint64) { o.write(addr, original[addr-first:][:1]) }
}

// toInt3 continues to an int3 and moves the PC back onto it. It reports false if the program exits.
func (o *oracle) toInt3() bool {
	if !o.advance(unix.PTRACE_CONT) {
		return false
	}
	o.regs.Rip--
	require.NoError(o.t, unix.PtraceSetRegs(o.pid, &o.regs))
	return true
}

// paths maps a program and a function to a *knownPath.
var paths sync.Map

type knownPath struct {
	sync.Mutex
	steps []uint64
}

// Path single-steps a program from the first call of a function to the second. It returns the
// addresses in the program's file of the instructions on the way. All rounds of a rep are one step.
// The result is shared, and must not be changed.
func Path(t TB, program, function string) []uint64 {
	t.Helper()
	entry, _ := paths.LoadOrStore([2]string{program, function}, new(knownPath))
	known := entry.(*knownPath)
	known.Lock()
	defer known.Unlock()
	if known.steps == nil {
		known.steps = singleStep(t, program, function)
	}
	return known.steps
}

func singleStep(t TB, program, function string) []uint64 {
	t.Helper()
	var path []uint64
	observe(t, exec.Command(program), func(o *oracle) {
		m := FindModule(t, o.pid, filepath.Base(program))
		mark := m.Symbol(function)
		unplant := o.plant([]uint64{mark})
		require.True(t, o.toInt3())
		unplant(mark)
		for last := mark; ; last = o.regs.Rip {
			require.True(t, o.advance(unix.PTRACE_SINGLESTEP))
			if o.regs.Rip == mark {
				return
			}
			if o.regs.Rip != last {
				path = append(path, o.regs.Rip-m.Bias)
			}
		}
	})
	return path
}

// Site is an instruction in the file whose base name starts with Module.
type Site struct {
	Module string
	Instruction
}

// WorkingCode returns the instructions of the modules that a workload executes once it has
// begun to read its input. That leaves out what runs only at start-up.
func WorkingCode(t TB, w Workload, modules ...string) []Site {
	t.Helper()
	var executed []Site
	observe(t, w.command(t, w.Args), func(o *oracle) {
		for o.advance(unix.PTRACE_SYSCALL) && (o.regs.Orig_rax != unix.SYS_READ || o.regs.Rdi != 0) {
		}
		type planted struct {
			Site
			unplant func(addr uint64)
		}
		sites := map[uint64]planted{}
		for _, name := range modules {
			m := FindModule(t, o.pid, name)
			list := Disassemble(t, m.Path)
			addrs := Addresses(list)
			for i := range addrs {
				addrs[i] += m.Bias
			}
			unplant := o.plant(addrs)
			for i, in := range list {
				sites[addrs[i]] = planted{Site{name, in}, unplant}
			}
		}
		for o.toInt3() {
			site, ok := sites[o.regs.Rip]
			require.True(t, ok, "the program trapped at %#x", o.regs.Rip)
			site.unplant(o.regs.Rip)
			executed = append(executed, site.Site)
		}
	})
	return executed
}
