package rsp

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/rsp/internal/osdata"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

// openProgram launches or attaches to the program of the command line.
func (s *server) openProgram() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.PID != 0 {
		return s.attachTo(s.PID)
	}
	if len(s.Program) > 0 {
		if _, err := s.launch(); err != nil {
			return launchError{err}
		}
	}
	return nil
}

// launchError is an ErrLaunch that keeps the target's words.
type launchError struct{ error }

func (e launchError) Unwrap() []error { return []error{e.error, ErrLaunch} }

func (s *server) attachTo(pid int) error {
	_, err := s.debugger.Attach(pid)
	if err == nil {
		s.say("Attached; pid = %d", pid)
	}
	return err
}

func (s *server) processes() (pids []int) {
	for _, t := range s.debugger.Threads(false) {
		if !slices.Contains(pids, t.ID.PID) {
			pids = append(pids, t.ID.PID)
		}
	}
	return pids
}

func (s *server) attached(pid int) bool {
	p, _ := s.debugger.Process(pid)
	return p.Attached
}

var errNotExtended = errors.New(`this needs "target extended-remote"`)

func (s *session) run(in *packet.Scanner) error {
	args := []string{in.Text()}
	for in.Accept(";") {
		args = append(args, in.Text())
	}
	if err := in.End(); err != nil {
		return err
	}
	if !s.extended && len(s.threads(false)) > 0 {
		return errNotExtended
	}
	if args[0] == "" && len(s.startup.args) > 0 {
		args[0] = s.startup.args[0]
	}
	if args[0] != "" {
		s.startup.args = args
	}
	e, err := s.launch()
	if err == nil {
		s.general = e.Thread
		s.appendStop(e)
	}
	return err
}

// restart has no reply, so GDB learns of a failure from the "?" that follows.
func (s *session) restart(in *packet.Scanner) error {
	switch {
	case !s.extended:
		return errEmptyReply
	case s.ReadOnly:
		s.say("tpserver: %v", errReadOnly)
		return errNoReply
	}
	_ = s.killAll(in) // it reports its own failures
	if _, err := s.launch(); err != nil {
		s.say("tpserver: %v", err)
	}
	return errNoReply
}

func (s *session) attach(in *packet.Scanner) error {
	pid := in.Int()
	if err := in.End(); err != nil {
		return err
	}
	if !s.extended && len(s.threads(false)) > 0 {
		return errNotExtended
	}
	if pid != 0 && pid == s.unwatched {
		s.unwatched = 0
		s.debugger.Stops()
	} else if err := s.attachTo(pid); err != nil {
		return err
	}
	all := target.ThreadID{PID: pid, TID: target.Any}
	first, err := s.find(all)
	if err != nil {
		return err
	}
	// In non-stop mode GDB takes the threads to be running, and stops those that it wants stopped.
	if s.general = first; s.settings.NonStop {
		return s.resume([]target.Action{{Threads: all}})
	}
	s.appendStop(target.Event{Thread: first})
	return nil
}

// namedProcess reads the process ID that ends a packet, or else returns the current one.
func (s *session) namedProcess(in *packet.Scanner) (int, error) {
	if !in.More() {
		return s.process()
	}
	pid := in.Int()
	if err := in.End(); err != nil || s.features["multiprocess"] || slices.Contains(s.processes(), pid) {
		return pid, err
	}
	// A GDB that was never told the ID makes one up.
	return s.process()
}

func (s *session) isAttached(in *packet.Scanner) error {
	pid, err := s.namedProcess(in)
	if err != nil {
		return err
	}
	p, err := s.debugger.Process(pid)
	if p.Attached {
		s.reply.Text("1")
	} else {
		s.reply.Text("0")
	}
	return err
}

func (s *session) detach(in *packet.Scanner) error {
	in.Accept(";")
	pid, err := s.namedProcess(in)
	if err != nil {
		return err
	}
	traced, running := s.experiment.Running()
	if running && traced == pid && s.experiment.Disconnect() || s.hasPersistent(pid) {
		s.say("Process %d runs on, and is still traced.", pid)
		s.debugger.Abandon(true)
		s.unwatched = pid
	} else {
		s.say("Detaching from process %d", pid)
		launched := !s.attached(pid) && len(s.processes()) == 1
		if err := s.debugger.Detach(pid); err != nil {
			return err
		}
		if launched && !s.extended {
			s.orphan = pid
		}
	}
	s.parted(pid)
	return nil
}

func (s *session) kill(in *packet.Scanner) error {
	pid, err := s.namedProcess(in)
	if err != nil {
		return err
	}
	return s.killProcess(pid)
}

func (s *session) killAll(*packet.Scanner) error {
	for _, pid := range s.processes() {
		if err := s.killProcess(pid); err != nil {
			s.say("tpserver: %v", err)
		}
	}
	s.over = !s.extended
	return errNoReply
}

func (s *session) killProcess(pid int) error {
	if s.ReadOnly && s.kernel == nil && s.attached(pid) {
		return fmt.Errorf("--read-only forbids killing process %d, which the server did not start; use detach", pid)
	}
	if err := s.debugger.Kill(pid); err != nil {
		return err
	}
	s.parted(pid)
	return nil
}

// parted follows a detach or a kill. Without extended mode, GDB leaves with its last process.
func (s *session) parted(pid int) {
	s.forgetProcess(pid)
	others := slices.ContainsFunc(s.threads(false), func(t target.Thread) bool { return t.ID.PID != pid })
	s.over = !s.extended && !others
}

// leavePrograms is for when GDB has gone. A launched program stays as it is, as with gdbserver.
// An attached one must not wait for a GDB that may never come, so it runs on.
func (s *session) leavePrograms() {
	traced := s.experiment.Disconnect() || len(s.persistent) > 0
	if traced || s.unwatched != 0 {
		s.debugger.Abandon(s.resumed || s.unwatched != 0 || slices.ContainsFunc(s.processes(), s.attached))
		return
	}
	s.debugger.Abandon(false)
	if s.postMortem == nil {
		return
	}
	for _, pid := range s.processes() {
		if s.attached(pid) {
			s.releaseProgram(pid)
		}
	}
}

type releasedProgram struct {
	pid int
	// started tells it from a later process with the same ID.
	started     string
	stopWaiting context.CancelFunc
}

func (s *server) releaseProgram(pid int) {
	started := osdata.StartTime(pid)
	s.say("Detaching from process %d", pid)
	if err := s.postMortem.Debugger.Detach(pid); err != nil {
		s.say("tpserver: %v", err)
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.released = append(s.released, releasedProgram{pid, started, cancel})
	s.spawn(func() {
		if !osdata.AwaitExit(ctx, pid) {
			return
		}
		s.locked(func() {
			if ctx.Err() == nil {
				s.released = slices.DeleteFunc(s.released, func(p releasedProgram) bool { return p.pid == pid })
				s.endIfIdle()
			}
		})
	})
}

func (s *server) reattach() {
	for _, p := range s.released {
		p.stopWaiting()
		if osdata.StartTime(p.pid) != p.started {
			continue
		}
		if err := s.attachTo(p.pid); err != nil {
			s.say("tpserver: %v", err)
		}
	}
	s.released = nil
}

// outliveOrphan keeps the terminal or ssh session that a launched program shares with the server.
func (s *server) outliveOrphan(ctx context.Context) {
	var pid int
	s.locked(func() { pid = s.orphan })
	if pid != 0 && !s.UsesStdio() {
		osdata.AwaitExit(ctx, pid)
	}
}

func (s *session) offsets(*packet.Scanner) error {
	if s.kernel == nil || s.kernel.TextAddress() == 0 {
		return errEmptyReply
	}
	s.reply.Printf("TextSeg=%x", s.kernel.TextAddress())
	return nil
}
