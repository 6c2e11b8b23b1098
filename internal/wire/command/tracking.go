package command

import "github.com/rlitego/rlite-go/internal/wire/resp"

// tracking is the state of CLIENT TRACKING. There are no keys, so nothing is ever invalidated,
// and the state only decides which of the commands below succeed.
type tracking struct {
	on, broadcast, optIn, optOut bool
	redirect                     int64
}

func (s *session) clientTracking(args [][]byte) {
	const reEnable = " before disabling tracking for this client, and then re-enabling it with a different mode."
	t, hasPrefix, refusal := s.trackingOptions(args[3:])
	switch mode, was := keyword(args[2]), s.tracking; {
	case refusal != "":
	case mode == "off":
		t = tracking{}
	case mode != "on":
		refusal = syntaxError
	case hasPrefix && !t.broadcast:
		refusal = "ERR PREFIX option requires BCAST mode to be enabled"
	case was.on && was.broadcast != t.broadcast:
		refusal = "ERR You can't switch BCAST mode on/off" + reEnable
	case t.broadcast && (t.optIn || t.optOut):
		refusal = "ERR OPTIN and OPTOUT are not compatible with BCAST"
	case t.optIn && t.optOut:
		refusal = "ERR You can't specify both OPTIN mode and OPTOUT mode"
	case t.optIn && was.optOut || t.optOut && was.optIn:
		refusal = "ERR You can't switch OPTIN/OPTOUT mode" + reEnable
	}
	if refusal != "" {
		s.reply().Error(refusal)
		return
	}
	s.tracking = t
	s.ok()
}

func (s *session) trackingOptions(options [][]byte) (t tracking, hasPrefix bool, refusal string) {
	for t.on = true; len(options) > 0; options = options[1:] {
		switch option := keyword(options[0]); {
		case option == "redirect" && len(options) > 1:
			options = options[1:]
			id, ok := resp.ParseInt(options[0])
			switch {
			case t.redirect != 0:
				return t, false, "ERR A client can only redirect to a single other client"
			case !ok:
				return t, false, notInteger
			case !s.service.hasClient(id):
				return t, false, "ERR The client ID you want redirect to does not exist"
			}
			t.redirect = id
		case option == "prefix" && len(options) > 1:
			options, hasPrefix = options[1:], true
		case option == "bcast":
			t.broadcast = true
		case option == "optin":
			t.optIn = true
		case option == "optout":
			t.optOut = true
		case option != "noloop":
			return t, false, syntaxError
		}
	}
	return t, hasPrefix, ""
}

func (s *session) clientCaching(args [][]byte) {
	switch answer := keyword(args[2]); {
	case !s.tracking.on:
		s.reply().Error("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case answer == "yes" && !s.tracking.optIn:
		s.reply().Error("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case answer == "no" && !s.tracking.optOut:
		s.reply().Error("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case answer != "yes" && answer != "no":
		s.reply().Error(syntaxError)
	default:
		s.ok()
	}
}

func (s *session) clientGetRedir([][]byte) {
	if s.tracking.on {
		s.reply().Int(s.tracking.redirect)
	} else {
		s.reply().Int(-1)
	}
}
