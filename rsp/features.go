package rsp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/rsp/internal/wire"
	"github.com/tpserver/tpserver/target"
)

const (
	commonFeatures = "QNonStop multiprocess QPassSignals QProgramSignals vContSupported binary-upload " +
		"qXfer:features:read qXfer:threads:read qXfer:osdata:read " +
		"ConditionalTracepoints TraceStateVariables TracepointSource DisconnectedTracing FastTracepoints " +
		"StaticTracepoints InstallInTrace EnableDisableTracepoints QTBuffer:size tracenz " +
		"qXfer:statictrace:read qXfer:traceframe-info:read"
	processFeatures = "swbreak hwbreak ConditionalBreakpoints BreakpointCommands QCatchSyscalls QThreadEvents " +
		"QDisableRandomization QStartupWithShell QSetWorkingDir QEnvironmentHexEncoded QEnvironmentReset QEnvironmentUnset " +
		"qXfer:auxv:read qXfer:exec-file:read qXfer:libraries-svr4:read qXfer:siginfo:read qXfer:siginfo:write"
	// mutualFeatures are offered only to a GDB that has announced them.
	mutualFeatures = "fork-events vfork-events exec-events no-resumed error-message"
)

// packetSize is smaller on a serial line, where a packet may have to be sent again.
func (s *server) packetSize() int {
	if s.channel == transport.Line {
		return 16 << 10
	}
	return wire.MaxPacket
}

func (s *session) negotiate(in *packet.Scanner) error {
	s.features = map[string]bool{}
	for item := range strings.SplitSeq(in.Rest(), ";") {
		if name, on := strings.CutSuffix(item, "+"); on {
			s.features[name] = true
		}
	}
	s.settings.Forks, s.settings.VForks = s.features["fork-events"], s.features["vfork-events"]
	s.settings.Execs, s.settings.NoResumed = s.features["exec-events"], s.features["no-resumed"]
	if s.isGDB() {
		s.pulse = &pulse{link: s.client.link}
	}

	offered := strings.Fields(commonFeatures)
	if s.kernel == nil {
		offered = append(offered, strings.Fields(processFeatures)...)
	}
	if s.channel != transport.Line {
		offered = append(offered, "QStartNoAckMode")
	}
	for name := range strings.FieldsSeq(mutualFeatures) {
		if s.features[name] {
			offered = append(offered, name)
		}
	}
	s.reply.Printf("PacketSize=%x;%s+", s.packetSize(), strings.Join(offered, "+;"))
	if s.kernel == nil {
		s.reply.Printf(";QThreadOptions=%x", threadOptions)
	}
	return s.configure(in)
}

// isGDB reports whether the client copes with other packets coming before a reply. That is
// what qRelocInsn needs, which every GDB announces and simpler clients do not.
func (s *session) isGDB() bool { return s.features["qRelocInsn"] }

func (s *session) stopAcks(*packet.Scanner) error {
	if s.channel == transport.Line {
		return errEmptyReply
	}
	s.client.link.StopAcks()
	return nil
}

func (s *session) extend(*packet.Scanner) error {
	s.extended, s.lasting = true, true
	return nil
}

// configure passes on the settings that a handler has changed, or takes them back if its packet was malformed.
func (s *session) configure(in *packet.Scanner) error {
	if err := in.End(); err != nil {
		s.settings = s.configured
		return err
	}
	s.configured = s.settings
	s.debugger.Configure(s.settings)
	return nil
}

func (s *session) setNonStop(in *packet.Scanner) error {
	s.settings.NonStop = in.Bool()
	return s.configure(in)
}

func (s *session) setPassSignals(in *packet.Scanner) error {
	s.settings.Pass = in.Signals()
	return s.configure(in)
}

func (s *session) setProgramSignals(in *packet.Scanner) error {
	s.settings.Discard = ^in.Signals()
	return s.configure(in)
}

func (s *session) setThreadEvents(in *packet.Scanner) error {
	s.settings.Threads = in.Bool()
	return s.configure(in)
}

const threadOptions = target.ReportClone | target.ReportExit

// setThreadOptions resolves its patterns at once, because a new thread starts with no options.
func (s *session) setThreadOptions(in *packet.Scanner) error {
	threads, all := s.threads(false), map[int]target.ThreadOptions{}
	for _, t := range threads {
		all[t.ID.TID] = s.settings.ThreadOptions[t.ID.TID]
	}
	for more := true; more; more = in.Accept(";") {
		options, pattern := in.Uint(), packet.AllThreads
		if options&^uint64(threadOptions) != 0 {
			return fmt.Errorf("the thread options are %#x, not %#x", threadOptions, options)
		}
		if in.Accept(":") {
			pattern = in.Thread()
		}
		if pattern.TID != target.Any { // it may be exiting, and so no longer listed
			all[pattern.TID] = target.ThreadOptions(options)
			continue
		}
		for _, t := range threads {
			if pattern.Matches(t.ID) {
				all[t.ID.TID] = target.ThreadOptions(options)
			}
		}
	}
	s.settings.ThreadOptions = all
	return s.configure(in)
}

func (s *session) catchSyscalls(in *packet.Scanner) error {
	if s.kernel != nil {
		return errors.New("the kernel is never stopped; trace the system call's function instead")
	}
	s.settings.Syscalls, s.settings.SyscallNumbers = in.Bool(), nil
	for in.Accept(";") {
		s.settings.SyscallNumbers = append(s.settings.SyscallNumbers, in.Int())
	}
	return s.configure(in)
}

// Parts of stop replies that --disable-packet can turn off. No packet has these names.
const (
	stopDetails = "stop details"
	stopThread  = "stop thread"
)

func disabledPackets(names []string) (map[string]bool, error) {
	meanings := map[string][]string{
		"vCont": {"vCont", "vCont?"}, "T": {stopDetails}, "Tthread": {stopThread}, "qC": {"qC"},
		"qfThreadInfo": {"qfThreadInfo", "qsThreadInfo"},
		"threads":      {"vCont", "vCont?", stopThread, "qC", "qfThreadInfo", "qsThreadInfo"},
	}
	disabled := map[string]bool{}
	for _, name := range names {
		if meanings[name] == nil {
			return nil, fmt.Errorf("--disable-packet takes vCont, T, Tthread, qC, qfThreadInfo or threads, not %q", name)
		}
		for _, meaning := range meanings[name] {
			disabled[meaning] = true
		}
	}
	return disabled, nil
}
