package record

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/tpserver/tpserver/target"
)

const (
	// grace is how long a launched program gets to exit after SIGTERM.
	grace = 5 * time.Second
	// sharedSignal is the time allowed for a signal that reaches both us and the program, as Ctrl-C does.
	sharedSignal = 500 * time.Millisecond
)

// process records a process, whose stops it has to answer.
type process struct {
	*recording
	debugger target.Debugger
	loader   *loader
	// begun says that the run has started, and gone that the process has ended as exit says.
	begun, gone bool
	exit        target.Event
}

func newProcess(d target.Debugger, o Options, obtain func() (target.Event, error)) (*process, error) {
	r, err := newRecording(d, o)
	if err != nil {
		return nil, err
	}
	d.Configure(target.Settings{Pass: ^target.Signals(0)})
	first, err := obtain()
	if err != nil {
		return nil, err
	}
	r.pid = first.Thread.PID
	p := &process{recording: r, debugger: d}
	if r.needsLibraries() {
		if p.loader, err = hookLoader(d, r.pid); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// Attach records a running process until the run ends, the time is up or a signal comes.
// The caller closes the debugger, which leaves the process running.
func Attach(d target.Debugger, pid int, o Options) error {
	p, err := newProcess(d, o, func() (target.Event, error) { return d.Attach(pid) })
	if err != nil {
		return err
	}
	if err := p.begin(false); err != nil {
		return err
	}
	if err := p.resume(target.Event{}); err != nil {
		return err
	}
	_, err = p.serve(func() bool { return !p.active })
	p.stop("")
	return errors.Join(err, p.close())
}

// Program launches a program and records it. It returns the program's exit status as a shell
// would, but 0 if the program died of being told to end. The caller closes the debugger, which
// kills a program that is still there.
func Program(d target.Debugger, c target.Command, o Options) (status int, err error) {
	p, err := newProcess(d, o, func() (target.Event, error) { return d.Launch(c) })
	if err != nil {
		return 0, err
	}
	if err := p.begin(p.loader != nil); err != nil {
		return 0, err
	}
	if err := p.resume(target.Event{}); err != nil {
		return 0, err
	}
	// A run that ends by itself, as by a pass count, leaves the program to finish.
	requested, err := p.serve(func() bool { return false })
	p.stop("")
	switch {
	case err != nil:
	case requested:
		err = p.dismiss()
	case !p.begun:
		err = errors.New("the program ended before its libraries were loaded, so nothing was recorded")
	case p.toldToEnd():
		select {
		case <-p.Cancel:
			requested = true
		case <-time.After(sharedSignal):
		}
	}
	switch {
	case p.exit.Kind == target.Exited:
		status = p.exit.Code
	case p.gone && (!requested || !p.toldToEnd()):
		status = 128 + int(p.exit.Signal)
	}
	return status, errors.Join(err, p.close())
}

// toldToEnd reports whether the program died of a signal that asks for that.
func (p *process) toldToEnd() bool {
	return p.exit.Kind == target.Terminated && slices.Contains([]syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP}, p.exit.Signal)
}

// begin starts the run. With mayWait, it leaves that to the loader's next stop if files are missing,
// so that another build of one is refused before the program has run or the output file is replaced.
func (p *process) begin(mayWait bool) error {
	b, err := p.bind()
	if err == nil && (!mayWait || len(b.Missing()) == 0) {
		err, p.begun = p.start(b), true
	}
	return err
}

// resume lets every thread go on, and hands the program the signal that it stopped for.
func (p *process) resume(stop target.Event) error {
	actions := []target.Action{{Threads: target.ThreadID{PID: p.pid, TID: target.Any}}}
	if stop.Kind == target.Signalled && stop.Signal != 0 {
		actions = slices.Insert(actions, 0, target.Action{Threads: stop.Thread, Signal: stop.Signal})
	}
	return unlessGone(p.debugger.Resume(actions))
}

// unlessGone passes over the error of a process that has died, since its exit is on the way.
func unlessGone(err error) error {
	if errors.Is(err, target.ErrGone) {
		return nil
	}
	return err
}

// serve answers stops until the process has gone or done holds, or until the end is requested
// by the time limit or a signal.
func (p *process) serve(done func() bool) (requested bool, err error) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for err == nil && !p.gone && !done() {
		select {
		case <-p.debugger.Wake():
			err = p.answerAll()
		case <-ticker.C:
			p.update()
		case <-p.deadline:
			p.timeUp()
			return true, nil
		case <-p.Cancel:
			p.cancelled()
			return true, nil
		}
	}
	return false, err
}

func (p *process) answerAll() error {
	for {
		stop, ok := p.debugger.NextEvent()
		if !ok {
			return nil
		}
		if err := p.answer(stop); err != nil {
			return err
		}
	}
}

func (p *process) answer(stop target.Event) error {
	switch {
	case stop.Kind == target.Exited || stop.Kind == target.Terminated:
		p.gone, p.exit = true, stop
		return nil
	case p.loader == nil:
	case p.loader.stepping:
		if stop.Signal == syscall.SIGTRAP { // the step's own
			stop.Signal = 0
		}
		p.fail(unlessGone(p.loader.hook()))
	case stop.Kind == target.SoftwareBreak:
		return p.atLoader(stop)
	}
	return p.resume(stop)
}

func (p *process) atLoader(stop target.Event) error {
	switch {
	case !p.begun:
		if err := p.begin(p.loader.busy()); err != nil {
			return err
		}
	case p.active:
		p.follow()
	default:
		p.fail(unlessGone(p.loader.unhook()))
		p.loader = nil
		return p.resume(stop)
	}
	return unlessGone(p.loader.stepOver(stop.Thread))
}

// dismiss asks a launched program to end, and waits a while for that.
func (p *process) dismiss() error {
	if signalled := p.Cancel == nil; signalled {
		if err := p.awaitExit(sharedSignal); err != nil || p.gone {
			return err
		}
	}
	if err := syscall.Kill(p.pid, syscall.SIGTERM); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("cannot end the program: %w", err)
	}
	err := p.awaitExit(grace)
	if !p.gone {
		p.display.say("tpserver: the program did not exit on SIGTERM, and is being killed")
	}
	return err
}

func (p *process) awaitExit(limit time.Duration) error {
	end := time.Now().Add(limit)
	_, err := p.serve(func() bool { return time.Now().After(end) })
	return err
}
