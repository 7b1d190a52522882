package rsp

import "github.com/tpserver/tpserver/rsp/internal/packet"

// A handler parses all of a packet's arguments before it acts, and builds its reply in s.reply.
type handler func(s *session, in *packet.Scanner) error

type traits uint8

const (
	// greeting packets do not show that the client is at work.
	greeting traits = 1 << iota
	// writes are refused by --read-only.
	writes
	// resumes may leave a stop to be reported.
	resumes
	// noisy packets may be answered with console output before the reply.
	noisy
	// numbered packets need "E01", because GDB before 16 would take an error's text for data.
	numbered
	// unheard errors are not shown by GDB 13, so the server's console gets them too.
	unheard
	// defines has a tracepoint's code, and describes the source text that follows it.
	defines
	describes
)

type command struct {
	run    handler
	traits traits
}

// commands has every packet that is understood, by the name that packet.Split gives it.
var commands = map[string]command{
	"qSupported":      {(*session).negotiate, greeting},
	"vMustReplyEmpty": {nil, greeting},
	"QStartNoAckMode": {(*session).stopAcks, greeting},
	"!":               {(*session).extend, 0},
	"QNonStop":        {(*session).setNonStop, 0},
	"QPassSignals":    {(*session).setPassSignals, 0},
	"QProgramSignals": {(*session).setProgramSignals, 0},
	"QThreadEvents":   {(*session).setThreadEvents, 0},
	"QThreadOptions":  {(*session).setThreadOptions, 0},
	"QCatchSyscalls":  {(*session).catchSyscalls, 0},
	"qSymbol":         {(*session).lookUpSymbols, 0},

	"vRun":                   {(*session).run, writes | unheard},
	"R":                      {(*session).restart, 0},
	"vAttach":                {(*session).attach, resumes | unheard},
	"qAttached":              {(*session).isAttached, 0},
	"D":                      {(*session).detach, unheard},
	"vKill":                  {(*session).kill, unheard},
	"k":                      {(*session).killAll, 0},
	"qOffsets":               {(*session).offsets, 0},
	"qExecAndArgs":           {(*session).defaultProgram, 0},
	"QDisableRandomization":  {(*session).disableRandomization, 0},
	"QStartupWithShell":      {(*session).setShell, 0},
	"QSetWorkingDir":         {(*session).setDirectory, 0},
	"QEnvironmentReset":      {(*session).resetEnvironment, 0},
	"QEnvironmentHexEncoded": {(*session).setEnvironment, 0},
	"QEnvironmentUnset":      {(*session).unsetEnvironment, 0},

	"?":        {(*session).whyStopped, resumes},
	"vStopped": {(*session).acknowledgeStop, 0},
	"vCont?":   {always("vCont;c;C;t;s;S;r"), 0},
	"vCont":    {(*session).resumeThreads, resumes},
	"c":        {resumeOld(false, false), resumes},
	"C":        {resumeOld(false, true), resumes},
	"s":        {resumeOld(true, false), resumes},
	"S":        {resumeOld(true, true), resumes},
	"vCtrlC":   {(*session).interrupt, 0},
	"Z":        {(*session).insertBreakpoint, unheard},
	"z":        {(*session).removeBreakpoint, 0},

	"H":            {(*session).selectThread, 0},
	"T":            {(*session).isAlive, 0},
	"qC":           {(*session).currentThread, 0},
	"qfThreadInfo": {firstPage(threadList, (*session).threadPages), 0},
	"qsThreadInfo": {nextPage(threadList), 0},
	"qGetTLSAddr":  {(*session).threadLocal, 0},
	"g":            {(*session).readRegisters, 0},
	"G":            {(*session).writeRegisters, writes},
	"p":            {(*session).readRegister, 0},
	"P":            {(*session).writeRegister, writes},
	"m":            {(*session).readHex, numbered},
	"x":            {(*session).readBinary, numbered},
	"M":            {writeMemory((*packet.Scanner).Bytes), writes | unheard},
	"X":            {writeMemory((*packet.Scanner).Binary), writes | unheard},
	"qCRC":         {(*session).checksum, 0},
	"qSearch":      {(*session).search, 0},
	"qXfer":        {(*session).transfer, 0},
	"vFile":        {(*session).hostIO, 0},
	"qRcmd":        {(*session).monitor, numbered},

	"QTinit":         {(*session).initTrace, noisy},
	"QTDP":           {(*session).defineLocation, noisy | defines},
	"QTDPsrc":        {(*session).defineSource, noisy | describes},
	"QTDV":           {(*session).defineVariable, noisy},
	"QTEnable":       {switchLocation(true), noisy},
	"QTDisable":      {switchLocation(false), noisy},
	"QTro":           {(*session).setReadOnly, 0},
	"QTBuffer":       {(*session).configureBuffer, noisy},
	"QTDisconnected": {(*session).setDisconnected, noisy},
	"QTNotes":        {(*session).setNotes, noisy},
	"QTStart":        {(*session).startTrace, noisy},
	"QTStop":         {(*session).stopTrace, noisy},
	"qTStatus":       {(*session).traceStatus, noisy},
	"qTMinFTPILen":   {always("1"), 0},
	"qTP":            {(*session).locationUsage, noisy},
	"qTV":            {(*session).variableValue, noisy},
	"qTfP":           {firstPage(locationList, (*session).locationPages), 0},
	"qTsP":           {nextPage(locationList), 0},
	"qTfV":           {firstPage(variableList, (*session).variablePages), 0},
	"qTsV":           {nextPage(variableList), 0},
	"qTfSTM":         {firstPage(markerList, (*session).markerPages), 0},
	"qTsSTM":         {nextPage(markerList), 0},
	"qTSTMat":        {(*session).markerAt, 0},
	"QTFrame":        {(*session).selectFrame, noisy},
	"qTBuffer":       {(*session).readTrace, noisy},
	"QTSave":         {(*session).saveTrace, writes | noisy},
}

func always(reply string) handler {
	return func(s *session, _ *packet.Scanner) error {
		s.reply.Text(reply)
		return nil
	}
}
