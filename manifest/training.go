package manifest

// TrainingJob runs as one rank for each GPU. Applying an app does not start it.
type TrainingJob struct {
	Workload
}
