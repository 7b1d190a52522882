package process

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

const (
	// workerVariable holds the guardian's process id, in the worker's environment.
	workerVariable = "TPSERVER_GUARDIAN"
	// workerName does not contain the server's, so that killing by name hits only the guardian.
	workerName = "tp-worker"
	workerFile = 3
)

// guardLink is the worker's end of the pipe that tells the guardian which programs are attached.
type guardLink struct {
	pid  int
	pipe *os.File
}

var guard guardLink

func (g guardLink) watch(pid int)  { g.tell(pid) }
func (g guardLink) forget(pid int) { g.tell(-pid) }

func (g guardLink) tell(n int) {
	if g.pipe != nil {
		_, _ = fmt.Fprintln(g.pipe, n)
	}
}

// Guard splits the server in two, so that either half can be killed without harm to attached
// programs. It returns in the worker, which is this program run again, and which gets SIGTERM
// if the first process dies. The first process stays in Guard: it passes signals on, takes the
// probes out if the worker dies without doing so, and exits as the worker did.
//
// It must be called before anything else is done. If no worker can be started, it just returns.
func Guard() {
	if parent, ok := os.LookupEnv(workerVariable); ok {
		_ = os.Unsetenv(workerVariable)
		if guard.pid, _ = strconv.Atoi(parent); guard.pid == os.Getppid() {
			unix.CloseOnExec(workerFile)
			guard.pipe = os.NewFile(workerFile, "guardian")
			_ = os.WriteFile("/proc/self/comm", []byte(workerName), 0)
			return
		}
	}
	reader, writer, err := os.Pipe()
	if err != nil {
		return
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGQUIT)
	runtime.LockOSThread() // Pdeathsig follows the thread
	worker := &exec.Cmd{
		Path: "/proc/self/exe", Args: os.Args, Env: append(os.Environ(), fmt.Sprint(workerVariable, "=", os.Getpid())),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{writer},
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: unix.SIGTERM, Setpgid: !hasTerminal()},
	}
	err = worker.Start()
	if _ = writer.Close(); err != nil {
		signal.Stop(signals)
		runtime.UnlockOSThread()
		_ = reader.Close()
		return
	}
	go func() {
		for sig := range signals {
			_ = worker.Process.Signal(sig)
		}
	}()
	os.Exit(watchWorker(worker, reader))
}

// hasTerminal reports whether the process group matters for job control.
func hasTerminal() bool {
	fd, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	return err == nil && unix.Close(fd) == nil
}

// watchWorker waits for the worker's end, repairs what it left, and returns the exit status.
func watchWorker(worker *exec.Cmd, pipe *os.File) int {
	d, _ := New(Options{}).(*debugger)
	attached := map[int]bool{}
	for lines := bufio.NewScanner(pipe); lines.Scan(); {
		n, _ := strconv.Atoi(lines.Text())
		attached[max(n, -n)] = n > 0
	}
	_ = worker.Wait()
	for pid, still := range attached {
		if still && d.repair(pid) == nil {
			fmt.Fprintf(os.Stderr, "tpserver: the worker died; process %d has its original code again\n", pid)
		}
	}
	if status, ok := worker.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return worker.ProcessState.ExitCode()
}

func (d *debugger) repair(pid int) error {
	return d.do(func() error {
		p, err := d.attach(pid)
		if err != nil {
			return err
		}
		p.space.clearLeftovers(true)
		return d.detach(p)
	})
}

// awaitFormerWorker gives the worker of a server that was just killed the moment that it needs to detach.
func awaitFormerWorker(pid int) {
	for deadline := time.Now().Add(3 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		tracer := readStatus(target.ThreadID{PID: pid, TID: pid}).number("TracerPid")
		worker := readStatus(target.ThreadID{PID: tracer, TID: tracer}).number("Tgid")
		status := readStatus(target.ThreadID{PID: worker, TID: worker})
		parent := status.number("PPid")
		if status["Name"] != workerName || sameFile(fmt.Sprintf("/proc/%d/exe", parent), fmt.Sprintf("/proc/%d/exe", worker)) {
			return
		}
	}
}
