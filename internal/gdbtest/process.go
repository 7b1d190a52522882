package gdbtest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// Process is a program that a test started, in a process group of its own.
type Process struct {
	PID int
	// Timeout bounds each wait on this process.
	Timeout time.Duration
	// Stdin is nil if the command came with a standard input.
	Stdin io.WriteCloser

	t      TB
	cmd    *exec.Cmd
	log    *os.File
	seen   int64 // how much of log Expect has consumed
	exited chan struct{}
}

// Start runs a program with a pipe for input and a file for both kinds of output.
func Start(t TB, program string, args ...string) *Process {
	t.Helper()
	return StartCommand(t, exec.Command(program, args...))
}

// StartCommand is Start for a command with its own environment, user or files.
func StartCommand(t TB, cmd *exec.Cmd) *Process {
	t.Helper()
	// Unlike a pipe, a file never blocks the writer, and is complete when the writer has exited.
	log, err := os.OpenFile(filepath.Join(TempDir(t), "output"), os.O_CREATE|os.O_RDWR|os.O_APPEND, 0o600)
	require.NoError(t, err)
	t.Cleanup(func() { _ = log.Close() })
	p := &Process{Timeout: DefaultTimeout, t: t, cmd: cmd, log: log, exited: make(chan struct{})}
	if cmd.Stdin == nil {
		p.Stdin, err = cmd.StdinPipe()
		require.NoError(t, err)
	}
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	require.NoError(t, cmd.Start(), `"make deps" installs missing tools`)
	p.PID = cmd.Process.Pid
	go p.watch()
	t.Cleanup(p.cleanUp)
	return p
}

// watch leaves the process a zombie, so that its id cannot be reused before cleanUp signals it.
func (p *Process) watch() {
	var info unix.Siginfo
	for errors.Is(unix.Waitid(unix.P_PID, p.PID, &info, unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
	}
	close(p.exited)
}

func (p *Process) cleanUp() {
	if p.t.Failed() {
		p.t.Logf("output of %s:\n%s", p.cmd, tail(p.Output()))
	}
	p.Kill()
	// A tracer that is cleaned up later may still hold the exit back.
	go func() {
		<-p.exited
		_ = p.cmd.Wait()
	}()
}

func tail(text string) string {
	const limit = 6000
	if len(text) > limit {
		return "..." + text[len(text)-limit:]
	}
	return text
}

// Kill ends the process, its group and its descendants, without waiting.
func (p *Process) Kill() {
	family := []int{p.PID}
	for i := 0; i < len(family); i++ {
		family = append(family, Children(family[i])...)
	}
	for _, pid := range append(family, -p.PID) {
		_ = syscall.Kill(pid, syscall.SIGKILL)
	}
}

// Signal sends a signal to the process alone.
func (p *Process) Signal(sig syscall.Signal) {
	p.t.Helper()
	require.NoError(p.t, syscall.Kill(p.PID, sig))
}

// Send writes a line to the standard input.
func (p *Process) Send(line string) {
	p.t.Helper()
	_, err := io.WriteString(p.Stdin, line+"\n")
	require.NoError(p.t, err, "writing to %s", p.cmd)
}

// Output returns all that has been printed so far.
func (p *Process) Output() string { return p.outputFrom(0) }

func (p *Process) outputFrom(offset int64) string {
	text, _ := io.ReadAll(io.NewSectionReader(p.log, offset, 1<<62))
	return string(text)
}

// Expect waits for output that matches a regular expression and follows the last match.
// It returns the match and its groups.
func (p *Process) Expect(pattern string) []string {
	p.t.Helper()
	_, groups := p.expect(pattern)
	return groups
}

func (p *Process) expect(pattern string) (before string, groups []string) {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	poll(p.Timeout, func() bool {
		over := p.Exited()
		text := p.outputFrom(p.seen)
		at := re.FindStringIndex(text)
		if at == nil {
			return over
		}
		before, groups = text[:at[0]], re.FindStringSubmatch(text)
		p.seen += int64(at[1])
		return true
	})
	switch {
	case groups != nil:
	case p.Exited():
		fatalf(p.t, "%s ended with status %d before it printed %q", p.cmd, p.Wait(), pattern)
	default:
		fatalf(p.t, "%s did not print %q in %v", p.cmd, pattern, p.Timeout)
	}
	return before, groups
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait waits for the process to end. It returns the exit status, or minus the fatal signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(p.Timeout):
		fatalf(p.t, "%s did not end in %v", p.cmd, p.Timeout)
	}
	fields := stat(p.PID)
	require.Greater(p.t, len(fields), statExitCode)
	code, err := strconv.Atoi(fields[statExitCode])
	require.NoError(p.t, err)
	if status := syscall.WaitStatus(code); status.Signaled() {
		return -int(status.Signal())
	}
	return syscall.WaitStatus(code).ExitStatus()
}

// Run runs a program that must succeed, and returns what it printed.
func Run(t TB, program string, args ...string) string {
	t.Helper()
	p := Start(t, program, args...)
	require.NoError(t, p.Stdin.Close())
	require.Zero(t, p.Wait(), "exit status of %s", p.cmd)
	return p.Output()
}

// Children lists the child processes of a process.
func Children(pid int) []int {
	var children []int
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		for word := range strings.FieldsSeq(string(text)) {
			if child, err := strconv.Atoi(word); err == nil {
				children = append(children, child)
			}
		}
	}
	return children
}

// AsUser makes a command run without privileges: as nobody if the test runs as root.
func AsUser(cmd *exec.Cmd) *exec.Cmd {
	const nobody = 65534
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=/usr/bin:/bin", "HOME=/nonexistent", "LC_ALL=C.UTF-8"}
	if os.Getuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}
