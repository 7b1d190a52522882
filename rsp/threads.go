package rsp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

var errNoProgram = fmt.Errorf("%w: run a program or attach to one first", target.ErrGone)

func (s *session) threadID(id target.ThreadID) string {
	if s.features["multiprocess"] {
		return fmt.Sprintf("p%x.%x", id.PID, id.TID)
	}
	return fmt.Sprintf("%x", id.TID)
}

// threads lists the threads that GDB should know of.
func (s *session) threads(detailed bool) []target.Thread {
	return slices.DeleteFunc(s.debugger.Threads(detailed), func(t target.Thread) bool { return t.ID.PID == s.unwatched })
}

// find returns a live thread that matches a pattern: the current one if possible, or else the oldest.
func (s *session) find(pattern target.ThreadID) (found target.ThreadID, err error) {
	err = target.ErrGone
	for _, t := range s.threads(false) {
		if pattern.Matches(t.ID) && (err != nil || t.ID == s.general) {
			found, err = t.ID, nil
		}
	}
	return found, err
}

// thread returns the thread whose registers GDB means. It may have exited.
func (s *session) thread() (target.ThreadID, error) {
	if s.general.PID != target.Any && s.general.TID != target.Any {
		return s.general, nil
	}
	id, err := s.find(s.general)
	if err != nil {
		return id, errNoProgram
	}
	s.general = id
	return id, nil
}

// process returns the process whose memory GDB means.
func (s *session) process() (int, error) {
	if s.general.PID != target.Any {
		return s.general.PID, nil
	}
	id, err := s.thread()
	if err != nil && s.general.TID != target.Any {
		// Without process IDs there is one process, which outlives its threads.
		id, err = s.find(packet.AllThreads)
	}
	return id.PID, err
}

func (s *session) selectThread(in *packet.Scanner) error {
	general := in.Accept("g")
	if !general {
		in.Expect("c")
	}
	pattern := in.Thread()
	if err := in.End(); err != nil {
		return err
	}
	id, err := s.find(pattern)
	switch {
	case !general:
		s.continued = pattern
	case err == nil:
		s.general = id
	default:
		// GDB ignores the failure, and must not be shown another thread's state in this one's name.
		s.general = pattern
	}
	if pattern == packet.AllThreads {
		return nil
	}
	return err
}

func (s *session) isAlive(in *packet.Scanner) error {
	pattern := in.Thread()
	if err := in.End(); err != nil {
		return err
	}
	_, err := s.find(pattern)
	return err
}

func (s *session) currentThread(*packet.Scanner) error {
	id, err := s.thread()
	if f := s.experiment.Selected(); f != nil && s.kernel == nil {
		id, err = target.ThreadID{PID: f.PID, TID: f.TID}, nil
	}
	if err == nil {
		s.reply.Text("QC" + s.threadID(id))
	}
	return err
}

func (s *session) threadPages() ([]string, error) {
	var ids []string
	for _, t := range s.threads(false) {
		ids = append(ids, s.threadID(t.ID))
	}
	return paginate(ids), nil
}

func (s *session) threadLocal(in *packet.Scanner) error {
	pattern, offset, linkMap := in.Thread(), in.Expect(",").Uint(), in.Expect(",").Uint()
	if err := in.End(); err != nil {
		return err
	}
	if s.noThreadLocals {
		return errors.New("libthread-db-search-path has turned thread-local variables off")
	}
	id, err := s.find(pattern)
	if err != nil {
		return err
	}
	addr, err := s.debugger.ThreadLocal(id, linkMap, offset)
	s.reply.Printf("%x", addr)
	return err
}
