traffic: { class: TrafficWorker, cron: "* * * * * *", queue: mailers }
flood: { class: FloodWorker, cron: "*/2 * * * *", queue: mailers }
nightly_report: { class: ReportWorker, cron: "30 2 * * *", queue: default }
