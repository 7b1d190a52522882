package rsp

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/rsp/internal/osdata"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

// objects has what qXfer can read.
var objects = map[string]func(s *session, annex string) ([]byte, error){
	"features":        (*session).description,
	"threads":         (*session).threadDocument,
	"osdata":          (*session).osDocument,
	"auxv":            (*session).auxv,
	"exec-file":       (*session).executable,
	"libraries-svr4":  (*session).libraryDocument,
	"siginfo":         (*session).signalInfo,
	"traceframe-info": (*session).frameDocument,
	"statictrace":     (*session).markerData,
}

// document is the object that GDB is reading. It is made once, so that its pieces fit together.
type document struct {
	object, annex string
	data          []byte
}

func (s *session) transfer(in *packet.Scanner) error {
	object := in.Until(':')
	if object == "siginfo" && in.Accept(":write::") {
		return s.writeSignalInfo(in)
	}
	if objects[object] == nil || !in.Accept(":read:") {
		return errEmptyReply
	}
	annex := in.Until(':')
	offset, length := in.Expect(":").Range()
	if err := in.End(); err != nil {
		return err
	}
	if offset == 0 || s.document.object != object || s.document.annex != annex {
		data, err := objects[object](s, annex)
		if err != nil {
			return err
		}
		s.document = document{object, annex, data}
	}
	rest := s.document.data[min(offset, uint64(len(s.document.data))):]
	n := packet.Fitting(rest[:min(length, uint64(len(rest)))], s.packetSize()-1)
	if n < len(rest) {
		s.reply.Text("m")
	} else {
		s.reply.Text("l")
	}
	s.reply.Binary(rest[:n])
	return nil
}

func escaped(text string) []byte {
	var out bytes.Buffer
	_ = xml.EscapeText(&out, []byte(text)) // a Buffer takes everything
	return out.Bytes()
}

func (s *session) description(annex string) ([]byte, error) {
	if annex != "target.xml" {
		return nil, fmt.Errorf("there is no description named %.40q", annex)
	}
	return []byte(s.debugger.Layout().Description()), nil
}

func (s *session) threadDocument(string) ([]byte, error) {
	frame := s.experiment.Selected()
	out := []byte("<threads>\n")
	for _, t := range s.threads(true) {
		out = fmt.Appendf(out, `<thread id="%s" core="%d"`, s.threadID(t.ID), max(t.CPU, 0))
		if t.Name != "" {
			out = fmt.Appendf(out, ` name="%s"`, escaped(t.Name))
		}
		out = append(out, '>')
		// No packet makes GDB switch threads at a tfind, so "info threads" says whose frame it is.
		switch {
		case frame == nil:
		case s.kernel == nil && t.ID.TID == frame.TID:
			out = fmt.Appendf(out, "recorded trace frame %d", frame.Number)
		default:
			out = fmt.Appendf(out, "trace frame %d is from thread %d", frame.Number, frame.TID)
		}
		out = append(out, "</thread>\n"...)
	}
	return append(out, "</threads>\n"...), nil
}

func (s *session) osDocument(annex string) ([]byte, error) {
	table, err := osdata.Read(annex)
	if err != nil {
		return nil, err
	}
	out := fmt.Appendf(nil, "<osdata type=\"%s\">\n", table.Type)
	for _, row := range table.Rows {
		out = append(out, "<item>"...)
		for i, cell := range row {
			out = fmt.Appendf(out, `<column name="%s">%s</column>`, table.Columns[i], escaped(cell))
		}
		out = append(out, "</item>\n"...)
	}
	return append(out, "</osdata>\n"...), nil
}

func (s *session) describeProcess(annex string) (target.Process, error) {
	pid, err := s.namedProcess(packet.Scan([]byte(annex)))
	if err != nil {
		return target.Process{}, err
	}
	return s.debugger.Process(pid)
}

func (s *session) auxv(string) ([]byte, error) {
	p, err := s.describeProcess("")
	return p.Auxv, err
}

func (s *session) executable(annex string) ([]byte, error) {
	p, err := s.describeProcess(annex)
	return []byte(p.Executable), err
}

func (s *session) libraryDocument(string) ([]byte, error) {
	pid, err := s.process()
	if err != nil {
		return nil, err
	}
	main, libraries, err := s.debugger.Libraries(pid)
	if err != nil {
		return nil, err
	}
	out := []byte(`<library-list-svr4 version="1.0"`)
	if main != 0 {
		out = fmt.Appendf(out, ` main-lm="%#x"`, main)
	}
	out = append(out, ">\n"...)
	for _, l := range libraries {
		out = fmt.Appendf(out, "<library name=\"%s\" lm=\"%#x\" l_addr=\"%#x\" l_ld=\"%#x\" lmid=\"%#x\"/>\n",
			escaped(l.Name), l.LinkMap, l.Bias, l.Dynamic, l.Namespace)
	}
	return append(out, "</library-list-svr4>\n"...), nil
}

func (s *session) signalInfo(string) ([]byte, error) {
	id, err := s.liveThread()
	if err != nil {
		return nil, err
	}
	return s.debugger.SignalInfo(id)
}

func (s *session) writeSignalInfo(in *packet.Scanner) error {
	offset, data := in.Int(), in.Expect(":").Binary()
	if err := in.End(); err != nil {
		return err
	}
	if s.ReadOnly {
		return errReadOnly
	}
	info, err := s.signalInfo("")
	if err != nil {
		return err
	}
	if offset > len(info) {
		return errors.New("the offset is past the end of siginfo")
	}
	s.reply.Printf("%x", copy(info[offset:], data))
	return s.debugger.SetSignalInfo(s.general, info)
}
