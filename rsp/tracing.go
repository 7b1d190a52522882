package rsp

import (
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

func (s *session) initTrace(*packet.Scanner) error {
	s.acquainted = true
	return s.experiment.Init()
}

func (s *session) defineLocation(in *packet.Scanner) error {
	if in.Accept("-") {
		a := in.Actions()
		if err := in.End(); err != nil {
			return err
		}
		return s.experiment.AddActions(a.Number, a.Addr, a.List, a.Stepping, a.More)
	}
	l, more := in.Location()
	if err := in.End(); err != nil {
		return err
	}
	return s.experiment.Define(l, more)
}

func (s *session) defineSource(in *packet.Scanner) error {
	number, addr := in.LocationID()
	source, start := in.Source()
	if err := in.End(); err != nil {
		return err
	}
	return s.experiment.AddSource(number, addr, source, start)
}

func (s *session) defineVariable(in *packet.Scanner) error {
	v := in.Variable()
	if err := in.End(); err != nil {
		return err
	}
	return s.experiment.DefineVariable(v)
}

func switchLocation(on bool) handler {
	return func(s *session, in *packet.Scanner) error {
		number, addr := in.LocationID()
		if err := in.End(); err != nil {
			return err
		}
		return s.experiment.Enable(number, addr, on)
	}
}

func (s *session) setReadOnly(in *packet.Scanner) error {
	var ranges []tracepoint.Range
	for in.More() {
		start, end := in.Range()
		ranges = append(ranges, tracepoint.Range{Start: start, End: end})
		in.Accept(":")
	}
	if err := in.End(); err != nil {
		return err
	}
	s.experiment.SetReadOnly(ranges)
	return nil
}

func (s *session) configureBuffer(in *packet.Scanner) error {
	if in.Accept("circular:") {
		return setSwitch(s.experiment.SetCircular, in)
	}
	if !in.Accept("size:") {
		return errEmptyReply
	}
	size := int64(-1)
	if !in.Accept("-1") {
		size = int64(min(in.Uint(), 1<<62))
	}
	if err := in.End(); err != nil {
		return err
	}
	return s.experiment.SetBufferSize(size)
}

func (s *session) setDisconnected(in *packet.Scanner) error {
	return setSwitch(s.experiment.SetDisconnected, in)
}

func setSwitch(set func(bool), in *packet.Scanner) error {
	on := in.Bool()
	err := in.End()
	if err == nil {
		set(on)
	}
	return err
}

func (s *session) setNotes(in *packet.Scanner) error {
	notes := in.Notes()
	if err := in.End(); err != nil {
		return err
	}
	for key, set := range map[string]func(string){
		"user": s.experiment.SetUser, "notes": s.experiment.SetNotes, "tstop": s.experiment.SetStopNote,
	} {
		if text, given := notes[key]; given {
			set(text)
		}
	}
	return nil
}

func (s *session) startTrace(*packet.Scanner) error {
	defer s.tellNews()
	if s.kernel != nil {
		if err := s.kernel.Verify(s.view.landmark); err != nil {
			return err
		}
	}
	pid, _ := s.process() // the experiment words the lack of one
	if err := s.experiment.Start(pid); err != nil {
		return err
	}
	if s.postMortem != nil {
		s.postMortem.Remember(pid)
	}
	return nil
}

func (s *session) stopTrace(*packet.Scanner) error {
	defer s.tellNews()
	return s.experiment.Stop()
}

func (s *session) traceStatus(*packet.Scanner) error {
	status := s.experiment.Status()
	s.warnOfKernel()
	s.tellNews()
	s.reply.Text("T" + status.Text())
	return nil
}

func (s *session) locationUsage(in *packet.Scanner) error {
	number, addr := in.LocationID()
	if err := in.End(); err != nil {
		return err
	}
	usage := s.experiment.Usage(number, addr)
	s.reply.Printf("V%x:%x", usage.Hits, usage.Bytes)
	return nil
}

func (s *session) variableValue(in *packet.Scanner) error {
	number := in.Int()
	if err := in.End(); err != nil {
		return err
	}
	if value, known := s.experiment.Value(number); known {
		s.reply.Printf("V%x", uint64(value))
	} else {
		s.reply.Text("U")
	}
	return nil
}

// shortestFast is the shortest instruction on which GDB accepts an ftrace that it reads from a file.
const shortestFast = 5

// locationPages serves GDB once as it connects to a program, and after that only for tsave.
func (s *session) locationPages() (pages []string, err error) {
	saving := s.acquainted
	s.acquainted = true
	for _, l := range s.experiment.Locations() {
		if saving {
			l, _ = l.ForFile()
			if l.FastLength < shortestFast {
				l.FastLength = 0
			}
		}
		pages = append(pages, l.Lines(s.experiment.Usage(l.Number, l.Addr))...)
	}
	return pages, nil
}

// variablePages starts with the last, because GDB creates the variables in the opposite order.
func (s *session) variablePages() (pages []string, err error) {
	for _, v := range slices.Backward(s.experiment.Variables()) {
		pages = append(pages, v.Text())
	}
	return pages, nil
}

func (s *session) markers() ([]target.Marker, error) {
	pid, err := s.process()
	if err != nil {
		return nil, err
	}
	return s.experiment.Markers(pid)
}

func markerText(m target.Marker) string { return fmt.Sprintf("%x:%x:%x", m.Addr, m.Name, m.Detail) }

func (s *session) markerPages() ([]string, error) {
	markers, err := s.markers()
	items := make([]string, len(markers))
	for i, m := range markers {
		items[i] = markerText(m)
	}
	return paginate(items), err
}

func (s *session) markerAt(in *packet.Scanner) error {
	addr := in.Uint()
	if err := in.End(); err != nil {
		return err
	}
	markers, err := s.markers()
	for _, m := range markers {
		if m.Addr == addr {
			s.reply.Text("m" + markerText(m))
			return nil
		}
	}
	s.reply.Text("l")
	return err
}
