package manifest

import (
	"cmp"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/manifest/internal/compose"
)

func (s composeService) gpu() *GPU {
	var gpu GPU
	add := func(at compose.Path, request types.DeviceRequest) {
		switch {
		case request.Count != 0 && len(request.IDs) > 0:
			s.Errorf(at.Key("count"), "device_ids is set too; keep one of them")
		case request.Count < -1:
			s.Errorf(at.Key("count"), "%d is negative; write a number, or all", request.Count)
		case request.Count == -1 || gpu.Count == -1:
			gpu.Count, gpu.Devices = -1, nil
		default:
			gpu.Count += int(request.Count) + len(request.IDs)
			gpu.Devices = append(gpu.Devices, request.IDs...)
			if len(gpu.Devices) > 0 && gpu.Count > len(gpu.Devices) {
				s.Warnf(at, "a count has no effect beside another request's device_ids; name all the devices")
			}
		}
		gpu.Share = cmp.Or(request.Options["share"], gpu.Share)
		for key := range request.Options {
			if key != "share" {
				s.Warnf(at.Key("options"), "of these only share has an effect; remove the others")
			}
		}
	}
	for _, request := range s.config.Gpus {
		add(s.at("gpus").Item(""), request)
	}
	for _, request := range orZero(orZero(s.config.Deploy).Resources.Reservations).Devices {
		at := s.at("deploy", "resources", "reservations", "devices").Item("")
		if request.Driver == "nvidia" || slices.Contains(request.Capabilities, "gpu") {
			add(at, request)
		} else {
			s.Warnf(at.Key("capabilities"), "only GPUs can be reserved, so this device is not passed in; list it under the service's devices")
		}
	}
	if gpu.Count == 0 {
		return nil
	}
	return &gpu
}
