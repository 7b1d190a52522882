package process

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

func (d *debugger) Attach(pid int) (stop target.Event, err error) {
	awaitFormerWorker(pid)
	err = d.do(func() error {
		p, err := d.attach(pid)
		if err != nil {
			return err
		}
		guard.watch(pid)
		p.space.clearLeftovers(false)
		threads := d.threadsOf(p)
		if len(threads) == 0 {
			return target.ErrGone
		}
		stop = threads[0].holdAtStart()
		return nil
	})
	if err != nil {
		err = fmt.Errorf("cannot attach to process %d: %w", pid, err)
	}
	return stop, err
}

func (d *debugger) attach(pid int) (*process, error) {
	status := readStatus(target.ThreadID{PID: pid, TID: pid})
	switch owner := status.number("Tgid"); {
	case pid <= 0 || owner == 0:
		return nil, target.ErrGone
	case owner != pid:
		return nil, fmt.Errorf("it is a thread; attach to its process, %d", owner)
	case pid == os.Getpid() || pid == guard.pid:
		return nil, errors.New("it is this server")
	case d.processes[pid] != nil:
		return nil, errors.New("this server traces it already")
	}
	p := &process{pid: pid, attached: true, quiet: true}
	d.processes[pid] = p
	err := d.seizeThreads(p)
	threads := d.threadsOf(p)
	switch {
	case err != nil:
	case len(threads) == 0:
		err = fmt.Errorf("it has exited: %w", target.ErrGone)
	case threads[0].raw.Cs != codeSegment64:
		err = errNot64
	}
	if err != nil {
		return nil, errors.Join(err, d.detach(p))
	}
	p.quiet = false
	for _, t := range threads {
		_ = t.setOptions(0)
		p.foundStopped = p.foundStopped || t.groupStopped
	}
	return p, nil
}

// seizeThreads stops threads until a look at the process finds no more.
func (d *debugger) seizeThreads(p *process) error {
	for found := true; found; {
		found = false
		entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", p.pid))
		for _, entry := range entries {
			tid, _ := strconv.Atoi(entry.Name())
			if d.threads[tid] != nil {
				continue
			}
			if err := ptrace(unix.PTRACE_SEIZE, tid, 0, quietOptions); err != nil {
				if err := explainSeize(target.ThreadID{PID: p.pid, TID: tid}, err); err != nil {
					return err
				}
				continue
			}
			if t := d.addThread(p, tid); p.space == nil {
				p.space = d.newSpace(t)
			}
			found = true
		}
		d.halt(func(t *thread) bool { return t.process == p })
	}
	return nil
}

// explainSeize returns why a thread cannot be traced, or nil if it has only exited.
func explainSeize(id target.ThreadID, err error) error {
	status := readStatus(id)
	switch state := status["State"]; {
	case state == "" || state[0] == 'Z' || state[0] == 'X':
		return nil
	case status.number("TracerPid") != 0:
		return fmt.Errorf("process %d traces it already; end that debugger first", status.number("TracerPid"))
	case status["VmSize"] == "":
		return errors.New("it is a kernel thread; use tpserver --kernel")
	case os.Geteuid() != 0 && status.number("Uid") != os.Geteuid():
		return fmt.Errorf("%w: it belongs to user %d; run tpserver as that user, where kernel.yama.ptrace_scope allows, or as root",
			err, status.number("Uid"))
	}
	return fmt.Errorf("%w; %s", err, ptraceAdvice())
}

// ptraceScope returns Yama's setting, which is 0 without Yama.
func ptraceScope() int {
	text, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
	scope, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return scope
}

func ptraceAdvice() string {
	const remedy = "run tpserver as root, or set it to 0 with \"sysctl kernel.yama.ptrace_scope=0\""
	switch ptraceScope() {
	case 0:
		return "kernel.yama.ptrace_scope allows it, so the program has changed its user or is not dumpable, " +
			"or a container or security module forbids ptrace; run tpserver as root, with CAP_SYS_PTRACE"
	case 1:
		return "kernel.yama.ptrace_scope is 1, which allows tracing only programs that tpserver starts; " + remedy
	case 2:
		return "kernel.yama.ptrace_scope is 2, which allows only root to trace; " + remedy
	}
	return "kernel.yama.ptrace_scope is 3, which forbids tracing until the next boot; lower it in /etc/sysctl.d and reboot"
}
