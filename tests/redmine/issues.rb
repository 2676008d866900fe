# frozen_string_literal: true

# Stands in for Redmine's web server. It fills a new database, and then creates an issue for each line of its input.
require "./config/environment"

ActiveRecord::Tasks::DatabaseTasks.migrate
ActiveRecord::Base.descendants.each(&:reset_column_information)
Redmine::DefaultData::Loader.load("en")

project = Project.create!(name: "Posse", identifier: "posse")
ARGV.each do |mail|
  user = User.create!(login: mail[/\w+/], firstname: "A", lastname: "Member", mail: mail, mail_notification: "all")
  Member.create!(project: project, principal: user, roles: [Role.givable.first])
end

puts "ready for issues"
$stdout.flush
$stdin.each_line(chomp: true) do |subject|
  Issue.create!(project: project, tracker: project.trackers.first, author: User.anonymous, subject: subject)
end
